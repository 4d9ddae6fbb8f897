import { sweepOtherCommands, sweepUpgrade } from '../support/sweep.js';

sweepUpgrade('a full disk', 'a link');
sweepUpgrade('a full disk', 'a real folder');
sweepOtherCommands('a full disk');
