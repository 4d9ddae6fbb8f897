import { sweepEachCommand } from '../support/sweep.js';

sweepEachCommand('Ctrl-C');
