import { expect } from 'vitest';
import { preloading } from './command.js';

export const STUCK_MS = 1000;

/** Shortens the limit in the built program as it is loaded, and runs `onSignal` in the main thread on SIGUSR2. */
export const impatient = (onSignal = '') => ({
  nodeArgs: preloading(`
    const { prototype } = require('node:module');
    const compile = prototype._compile;
    prototype._compile = function (code, ...rest) {
      return compile.call(this, code.replace(/stuckMs: [^,]+/, 'stuckMs: ${STUCK_MS}'), ...rest);
    };
    process.on('SIGUSR2', () => { ${onSignal} });`),
});

export const SPIN = 'for (;;);';
export const LAST_WORDS = {
  level: 'fatal',
  time: expect.stringMatching(/^\d{4}-.*Z$/),
  msg: 'stuck: the event loop has not turned for 1s, so the process ends itself',
};

export const lastLine = (log) => JSON.parse(log.trimEnd().split('\n').at(-1));
