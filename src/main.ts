#!/usr/bin/env node
import { defineProgram } from './cli.ts';
import { reportError } from './shared/terminal/report-error.ts';

// A reader that has gone away, as `head` does, is no reason to crash.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

defineProgram()
  .parseAsync()
  .catch((error: Error) => {
    process.exitCode = reportError(error);
  });
