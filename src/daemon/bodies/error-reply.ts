import { type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Failure } from '../../shared/failure.ts';

function envelope({ message }: Failure): Buffer {
  return Buffer.from(`${JSON.stringify({ status: 'FAIL', message: `anka-auth-proxy: ${message}` })}\n`);
}

export function replyWithFailure(response: ServerResponse, failure: Failure): void {
  const body = envelope(failure);
  response.writeHead(failure.status, STATUS_CODES[failure.status], {
    'Content-Type': 'application/json',
    'Content-Length': body.length,
    ...(failure.status === 503 && { 'Retry-After': '1', Connection: 'close' }),
  });
  response.end(body);
}

/** For a connection on which Node has no response to offer. */
export function closeWithFailure(socket: Duplex, failure: Failure): void {
  const body = envelope(failure);
  const head = `Content-Type: application/json\r\nContent-Length: ${body.length}\r\nConnection: close`;
  socket.end(`HTTP/1.1 ${failure.status} ${STATUS_CODES[failure.status]}\r\n${head}\r\n\r\n${body}`);
}
