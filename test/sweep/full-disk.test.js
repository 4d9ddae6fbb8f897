import { sweepEachCommand } from '../support/sweep.js';

sweepEachCommand('a full disk');
