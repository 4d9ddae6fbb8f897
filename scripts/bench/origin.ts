// Drops uploads and streams chunks as cheaply as it can, which neither nginx nor node:http does. TAP and status calls
// go on to the sandbox. Usage: origin.ts PORT SANDBOX_URL [CERT KEY]
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import tls from 'node:tls';
import { KiB, MiB } from '../../src/shared/limits.ts';
import { free } from '../../src/shared/net/free.ts';

const CHUNK_BYTES = 32 * KiB;

const [port, sandbox, cert, key = ''] = process.argv.slice(2);
const frame = () => [Buffer.from(`${CHUNK_BYTES.toString(16)}\r\n`), randomBytes(CHUNK_BYTES), Buffer.from('\r\n')];
const FRAMED_MIB = Buffer.concat(Array.from({ length: MiB / CHUNK_BYTES }, frame).flat());

/** What the conversation wants next from the socket. It is given the text of a line, or of bytes that it keeps. */
type Want = 'line' | { bytes: number; keep: boolean };
type Reading<T> = Generator<Want, T, string>;

function* readHeaders(): Reading<Record<string, string>> {
  const headers: Record<string, string> = {};
  for (let line = yield 'line'; line; line = yield 'line') {
    const colon = line.indexOf(':');
    headers[line.slice(0, colon).toLowerCase()] = line.slice(colon + 1).trim();
  }
  return headers;
}

/** Returns the body's size. */
function* skipBody(headers: Record<string, string>): Reading<number> {
  let size = Number(headers['content-length'] ?? 0);
  if (size > 0) yield { bytes: size, keep: false };
  if (!headers['transfer-encoding']) return size;
  for (;;) {
    const chunkBytes = Number.parseInt(yield 'line', 16);
    yield { bytes: chunkBytes + '\r\n'.length, keep: false };
    if (chunkBytes === 0) return size;
    size += chunkBytes;
  }
}

function* passToSandbox(
  socket: net.Socket,
  method: string,
  path: string,
  headers: Record<string, string>,
): Reading<void> {
  const bytes = Number(headers['content-length'] ?? 0);
  const body = bytes > 0 ? yield { bytes, keep: true } : undefined;
  const options = { method, body, headers: { authorization: headers.authorization ?? '' } };
  void fetch(sandbox + path, options).then(async (reply) => answer(socket, reply.status, await reply.text()));
}

function* converse(socket: net.Socket): Reading<void> {
  for (;;) {
    const [method = '', path = ''] = (yield 'line').split(' ');
    const headers = yield* readHeaders();
    // This body is never read, so that the upload stalls.
    if (path === '/stall') return;
    if (headers.expect) socket.write('HTTP/1.1 100 Continue\r\n\r\n');
    if (method === 'PUT') answer(socket, 200, String(yield* skipBody(headers)));
    else if (path.startsWith('/chunked/')) void stream(socket, Number(path.split('/')[2]));
    else yield* passToSandbox(socket, method, path, headers);
  }
}

function answer(socket: net.Socket, status: number, body: string): void {
  socket.write(`HTTP/1.1 ${status} -\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
}

async function stream(socket: net.Socket, bytes: number): Promise<void> {
  socket.write('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n');
  for (let left = bytes; left > 0 && !socket.destroyed; left -= MiB)
    if (!socket.write(FRAMED_MIB)) await once(socket, 'drain').catch(() => {});
  socket.write('0\r\n\r\n');
}

/** How much of the chunk goes towards what is wanted, and whether that completes it. */
function portionOf(chunk: Buffer, want: Want): { length: number; isComplete: boolean } {
  if (want !== 'line') return { length: Math.min(chunk.length, want.bytes), isComplete: chunk.length >= want.bytes };
  const lineEnd = chunk.indexOf('\n');
  return lineEnd < 0 ? { length: chunk.length, isComplete: false } : { length: lineEnd + 1, isComplete: true };
}

function serve(socket: net.Socket): void {
  const conversation = converse(socket);
  let want = conversation.next().value;
  let text = '';

  /** Returns the rest of the chunk. */
  function take(chunk: Buffer, wanted: Want): Buffer {
    const { length, isComplete } = portionOf(chunk, wanted);
    if (wanted === 'line' || wanted.keep) text += chunk.toString('latin1', 0, length);
    if (wanted !== 'line') wanted.bytes -= length;
    if (isComplete) {
      want = conversation.next(text.trim()).value;
      text = '';
    }
    return chunk.subarray(length);
  }

  socket.setNoDelay();
  socket.on('error', () => {});
  socket.on('data', (chunk) => {
    let rest: Buffer = chunk;
    while (want && rest.length > 0) rest = take(rest, want);
    free(chunk);
    if (!want) socket.pause();
  });
}

const server = cert
  ? tls.createServer({ cert: readFileSync(cert), key: readFileSync(key) }, serve)
  : net.createServer(serve);
server.listen({ port: Number(port), host: '127.0.0.1', backlog: 4096 });
