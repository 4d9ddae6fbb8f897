// A server may answer a push with success, and read the rest of it afterwards.
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/shared/limits.ts';
import { noise, send } from '../../support/http.js';
import { plateau, startPair } from '../../support/world.js';

const SIZE = 16 * MiB;
const OK = '{"status":"OK"}';
const chunk = (text) => `${text.length.toString(16)}\r\n${text}\r\n`;
const LONG = OK.padEnd(100 * KiB);

/** The framing, what is sent with the head, and what follows once the proxy has passed the head on. */
const ANSWERS = {
  'a chunked answer': ['Transfer-Encoding: chunked', chunk(OK) + chunk(''), ''],
  'a chunked answer in two parts': ['Transfer-Encoding: chunked', chunk(OK), chunk('')],
  'a short answer': [`Content-Length: ${OK.length}`, OK, ''],
  'a long answer': [`Content-Length: ${LONG.length}`, LONG.slice(0, -1), ' '],
};

test.each(Object.keys(ANSWERS))(
  'the whole upload reaches a slow reader after %s with Connection: close',
  async (name) => {
    const [framing, start, rest] = ANSWERS[name];
    const { registry, proxy, url } = await startPair();
    const sentBytes = () => proxy.sidecar.health().transfers[0]?.bytes ?? 0;
    let receivedBytes = 0;
    registry.inject(/^PUT/, async (request) => {
      const { socket } = request;
      socket.write(`HTTP/1.1 200 OK\r\nConnection: close\r\n${framing}\r\n\r\n${start}`);
      await plateau(sentBytes);
      await new Promise((resolve) => socket.write(rest, resolve));
      await plateau(sentBytes);
      for await (const { length } of request) receivedBytes += length;
    });
    const upload = { method: 'PUT', headers: { 'Content-Length': SIZE }, body: noise('push', SIZE) };
    const { status, json } = await send(`${url}/registry/early`, upload);
    expect({ status, json }).toEqual({ status: 200, json: { status: 'OK' } });
    await expect.poll(() => receivedBytes).toBe(SIZE);
  },
);
