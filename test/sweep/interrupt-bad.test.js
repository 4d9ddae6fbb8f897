import { sweepBadSettings, sweepBadVersion } from '../support/sweep.js';

sweepBadVersion('Ctrl-C', 'crashes');
sweepBadVersion('Ctrl-C', 'cannot log in');
sweepBadVersion('Ctrl-C', 'passes its trial, but cannot log in');
sweepBadSettings('Ctrl-C');
