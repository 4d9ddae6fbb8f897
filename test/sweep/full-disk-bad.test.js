import { sweepBadSettings, sweepBadVersion } from '../support/sweep.js';

sweepBadVersion('a full disk', 'crashes');
sweepBadVersion('a full disk', 'cannot log in');
sweepBadVersion('a full disk', 'passes its trial, but cannot log in');
sweepBadSettings('a full disk');
