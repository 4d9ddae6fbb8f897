// What the tests and the soak make the sandbox's servers do wrong.
import { takeOverAfter } from '../../src/demo/sandbox/interruptions.ts';
import type { Fault } from '../../src/demo/sandbox/server.ts';

export { cutAfter, stallAfter } from '../../src/demo/sandbox/interruptions.ts';
export type { Fault };

export const hang: Fault = () => {};

export const reset: Fault = ({ socket }) => socket.destroy();

export function answer(status: number, body = '', headers: Record<string, string> = {}): Fault {
  return (_request, response) =>
    response.writeHead(status, { 'Content-Length': Buffer.byteLength(body), ...headers }).end(body);
}

/** The server acts on the request, and then closes the connection instead of answering. */
export const loseReply: Fault = (_request, response) => {
  response.end = () => response.destroy();
  return 'continue';
};

/** Lets `bytes` of a streamed body out, and then one more every 100 ms, for as long as its chunk lasts. */
export function trickleAfter(bytes: number): Fault {
  return takeOverAfter(bytes, ({ response, write, chunk, offset }) => {
    let next = offset;
    const timer = setInterval(() => {
      write(chunk.subarray(next, next + 1));
      next++;
    }, 100);
    response.once('close', () => clearInterval(timer));
    write(chunk.subarray(0, offset));
  });
}

/** Holds each chunk of a streamed body back for as long as a link of this speed would take over it. */
export function limitRate(bytesPerSecond: number): Fault {
  return ({ socket }, response) => {
    const write = response.write.bind(response) as (...args: unknown[]) => boolean;
    response.write = (chunk: Buffer, ...rest: unknown[]) => {
      socket.cork();
      setTimeout(() => socket.uncork(), (1000 * chunk.length) / bytesPerSecond);
      return write(chunk, ...rest);
    };
    return 'continue';
  };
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
