import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Failure } from '../failure.ts';

const LINGER_MS = 30_000;

function envelope({ message }: Failure): string {
  return `${JSON.stringify({ status: 'FAIL', message: `anka-auth-proxy: ${message}` })}\n`;
}

export function replyWithFailure(response: ServerResponse, failure: Failure): void {
  const body = envelope(failure);
  response.writeHead(failure.status, STATUS_CODES[failure.status], {
    'Content-Type': 'application/json',
    'Content-Length': Buffer.byteLength(body),
    ...(failure.status === 503 && { 'Retry-After': '1', Connection: 'close' }),
  });
  discardUpload(response.req);
  response.end(body);
}

/** For a connection on which Node has no response to offer. */
export function closeWithFailure(socket: Duplex, failure: Failure): void {
  const body = envelope(failure);
  const head = `Content-Type: application/json\r\nContent-Length: ${Buffer.byteLength(body)}\r\nConnection: close`;
  socket.on('error', () => {});
  socket.end(`HTTP/1.1 ${failure.status} ${STATUS_CODES[failure.status]}\r\n${head}\r\n\r\n${body}`);
  setTimeout(() => socket.destroy(), 1000).unref();
}

/**
 * Call before ending a response. Closing on a client that is still sending resets the connection, and the reset can
 * overtake the response (RFC 9112 section 9.6). So close only our half, and read on for a while.
 */
export function discardUpload(request: IncomingMessage): void {
  request.resume();
  const { socket, headers } = request;
  if (request.complete || !(headers['content-length'] || headers['transfer-encoding'])) return;
  const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
  const { destroySoon } = socket;
  socket.destroySoon = () => socket.end();
  const stop = () => {
    clearTimeout(timer);
    socket.off('close', stop);
    socket.destroySoon = destroySoon;
    if (socket.writableEnded) socket.destroySoon();
  };
  request.once('end', stop);
  socket.once('close', stop);
}
