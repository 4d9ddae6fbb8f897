import { sweepUpgrade } from '../support/sweep.js';

sweepUpgrade('SIGKILL', 'a link');
