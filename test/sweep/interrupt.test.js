import { sweepOtherCommands, sweepUpgrade } from '../support/sweep.js';

sweepUpgrade('Ctrl-C', 'a link');
sweepUpgrade('Ctrl-C', 'a real folder');
sweepOtherCommands('Ctrl-C');
