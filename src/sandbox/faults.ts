import type { IncomingMessage, ServerResponse } from 'node:http';

/** Deals with a request in the server's place, or returns `continue` to let the server have it. */
export type Fault = (request: IncomingMessage, response: ServerResponse) => unknown;

export const hang: Fault = () => {};

export const reset: Fault = ({ socket }) => socket.destroy();

export function answer(status: number, body = '', headers: Record<string, string> = {}): Fault {
  return (_request, response) =>
    response.writeHead(status, { 'Content-Length': Buffer.byteLength(body), ...headers }).end(body);
}

/** Takes a streamed body away from the server after `bytes`. `finish` gets the chunk in which that happens, and where. */
function takeOverAfter(
  bytes: number,
  finish: (response: ServerResponse, write: ServerResponse['write'], chunk: Buffer, at: number) => void,
): Fault {
  return (_request, response) => {
    const write = response.write.bind(response);
    let left = bytes;
    response.write = (chunk: Buffer) => {
      left -= chunk.length;
      if (left > 0) return write(chunk);
      response.write = () => false;
      response.end = () => response;
      finish(response, write, chunk, chunk.length + left);
      return false;
    };
    return 'continue';
  };
}

/** Lets `bytes` of a streamed body out, then goes silent and calls `then`. */
export function stallAfter(bytes: number, then?: (response: ServerResponse) => unknown): Fault {
  return takeOverAfter(bytes, (response, write, chunk, at) => write(chunk.subarray(0, at), () => then?.(response)));
}

/** Lets `bytes` of a streamed body out, and then one more every 100 ms, for as long as its chunk lasts. */
export function trickleAfter(bytes: number): Fault {
  return takeOverAfter(bytes, (response, write, chunk, at) => {
    let next = at;
    const timer = setInterval(() => write(chunk.subarray(next, ++next)), 100);
    response.once('close', () => clearInterval(timer));
    write(chunk.subarray(0, at));
  });
}

export function cutAfter(bytes: number): Fault {
  return stallAfter(bytes, (response) => response.destroy());
}

const HTML = { 'Content-Type': 'text/html' };

/** What may answer in Anka's place. */
export const IMPOSTORS = {
  "a CDN's 521": answer(521, '<html>Web server is down</html>', HTML),
  'a maintenance page': answer(200, '<html>Back soon</html>', HTML),
  'a maintenance note': answer(200, 'Back soon', { 'Content-Type': 'text/plain' }),
  'a redirect to a sign-in': answer(302, '', { Location: 'https://sso.example.com/login' }),
  "a gateway's 401": answer(401, '<html>Sign in</html>', HTML),
  "a firewall's 403": answer(403, '<html>Blocked</html>', HTML),
  "an ingress's 404": answer(404, '{"message":"no route matched"}', { 'Content-Type': 'application/json' }),
};
