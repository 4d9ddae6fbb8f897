import { sweepUpgrade } from '../support/sweep.js';

sweepUpgrade('SIGKILL', 'a real folder');
