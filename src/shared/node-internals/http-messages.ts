import type { ClientRequest } from 'node:http';

/**
 * Keeps Node from closing the connection after the reply. It would, as the request has no agent, and after a reply with
 * `Connection: close` even while the upload is still leaving. If Node changes `shouldKeepAlive`, each request needs a
 * new connection, and such a push is cut.
 */
export function keepConnectionOpen(request: ClientRequest): void {
  request.shouldKeepAlive = true;
  request.on('response', () => {
    request.shouldKeepAlive = true;
  });
}

/**
 * Node mangles a Content-Disposition that is not ASCII if it follows a Content-Length. Given as a Buffer of UTF-8, the
 * value comes out unchanged, wherever it stands. If Node changes that, the test of exact bytes fails.
 */
export function withExactDisposition(headers: string[]): string[] {
  const isMangled = (index: number) => index % 2 === 1 && /^content-disposition$/i.test(headers[index - 1] as string);
  return headers.map((text, index) => (isMangled(index) ? (Buffer.from(text) as unknown as string) : text));
}
