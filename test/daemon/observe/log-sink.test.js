import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { LogSink } from '../../../src/daemon/observe/log-sink.ts';

// Node does that to the input of a child process that has ended.
test('the log is opened again if its stream is destroyed without an error', async () => {
  let stream;
  const open = () => {
    stream = new PassThrough();
    return stream;
  };
  const sink = new LogSink({ open, close: (old) => old.end(), isStale: () => false });
  sink.write('before\n');
  await sink.flush();
  stream.destroy();
  sink.write('after\n');
  await sink.flush();
  expect(sink.droppedLines).toBe(0);
  expect(String(stream.read())).toBe('after\n');
});
