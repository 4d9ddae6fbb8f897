import { sweepBadSettings, sweepBadVersion } from '../support/sweep.js';

sweepBadVersion('SIGKILL', 'crashes');
sweepBadVersion('SIGKILL', 'cannot log in');
sweepBadVersion('SIGKILL', 'passes its trial, but cannot log in');
sweepBadSettings('SIGKILL');
