// A kill can stop the most steps. Its upgrades have files of their own, so that they run side by side.
import { sweepOtherCommands } from '../support/sweep.js';

sweepOtherCommands('SIGKILL');
