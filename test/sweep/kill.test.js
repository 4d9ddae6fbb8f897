import { sweepEachCommand } from '../support/sweep.js';

sweepEachCommand('SIGKILL');
