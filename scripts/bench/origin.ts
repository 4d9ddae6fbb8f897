// Drops uploads and streams chunks as cheaply as it can, which neither nginx nor node:http does. TAP and status calls
// go on to the sandbox. Usage: origin.ts PORT SANDBOX_URL [CERT KEY]
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import tls from 'node:tls';
import { KiB, MiB } from '../../src/limits.ts';
import { free } from '../../src/net/free.ts';

const CHUNK_BYTES = 32 * KiB;

const [port, sandbox, cert, key = ''] = process.argv.slice(2);
const frame = () => [Buffer.from(`${CHUNK_BYTES.toString(16)}\r\n`), randomBytes(CHUNK_BYTES), Buffer.from('\r\n')];
const FRAMED_MIB = Buffer.concat(Array.from({ length: MiB / CHUNK_BYTES }, frame).flat());

/** Yields what it wants next: a line, a count of bytes to skip, or a negative count of bytes to be given. */
function* converse(socket: net.Socket): Generator<'line' | number, void, string> {
  const answer = (status: number, body: string) =>
    socket.write(`HTTP/1.1 ${status} -\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
  for (;;) {
    const [method, path = ''] = (yield 'line').split(' ');
    const headers: Record<string, string> = {};
    for (let line = yield 'line'; line; line = yield 'line')
      headers[line.slice(0, line.indexOf(':')).toLowerCase()] = line.slice(line.indexOf(':') + 1).trim();
    let size = Number(headers['content-length'] ?? 0);
    // Never read, so that the upload stalls.
    if (path === '/stall') return;
    if (headers.expect) socket.write('HTTP/1.1 100 Continue\r\n\r\n');

    if (method === 'PUT') {
      if (size > 0) yield size;
      for (let chunk = 1; headers['transfer-encoding'] && chunk > 0; size += chunk) {
        chunk = Number.parseInt(yield 'line', 16);
        yield chunk + 2;
      }
      answer(200, String(size));
    } else if (path.startsWith('/chunked/')) void stream(socket, Number(path.split('/')[2]));
    else {
      const body = size > 0 ? yield -size : undefined;
      const options = { method, body, headers: { authorization: headers.authorization ?? '' } };
      void fetch(sandbox + path, options).then(async (reply) => answer(reply.status, await reply.text()));
    }
  }
}

async function stream(socket: net.Socket, bytes: number): Promise<void> {
  socket.write('HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n');
  for (let left = bytes; left > 0 && !socket.destroyed; left -= MiB)
    if (!socket.write(FRAMED_MIB)) await once(socket, 'drain').catch(() => {});
  socket.write('0\r\n\r\n');
}

function serve(socket: net.Socket): void {
  const conversation = converse(socket.on('error', () => {}).setNoDelay());
  let wanted = conversation.next().value;
  let text = '';
  const take = (chunk: Buffer) => {
    for (let at = 0; at < chunk.length && wanted !== undefined; ) {
      const lineEnd = wanted === 'line' ? chunk.indexOf(10, at) + 1 : 0;
      const end = wanted === 'line' ? lineEnd || chunk.length : Math.min(chunk.length, at + Math.abs(wanted));
      if (wanted === 'line' || wanted < 0) text += chunk.toString('latin1', at, end);
      if (wanted !== 'line') wanted -= Math.sign(wanted) * (end - at);
      at = end;
      if (!lineEnd && wanted !== 0) continue;
      wanted = conversation.next(text.trim()).value;
      text = '';
    }
    return wanted !== undefined;
  };
  socket.on('data', (chunk) => {
    const wantsMore = take(chunk);
    free(chunk);
    if (!wantsMore) socket.pause();
  });
}

const server = cert
  ? tls.createServer({ cert: readFileSync(cert), key: readFileSync(key) }, serve)
  : net.createServer(serve);
server.listen({ port: Number(port), host: '127.0.0.1', backlog: 4096 });
