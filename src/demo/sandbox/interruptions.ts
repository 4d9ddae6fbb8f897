// Ways to interrupt a download in the middle of its body.
import type { ServerResponse } from 'node:http';
import type { Fault } from './server.ts';

interface Interception {
  response: ServerResponse;
  /** Writes to the client. The response's own `write` and `end` no longer do. */
  write: ServerResponse['write'];
  /** The chunk in which the body was taken over. None of it has been written. */
  chunk: Buffer;
  /** The place in that chunk. */
  offset: number;
}

/** Takes a streamed body away from the server after `bytes`, and leaves the rest to `finish`. */
export function takeOverAfter(bytes: number, finish: (interception: Interception) => void): Fault {
  return (_request, response) => {
    const write = response.write.bind(response);
    let left = bytes;
    response.write = (chunk: Buffer) => {
      left -= chunk.length;
      if (left > 0) return write(chunk);
      response.write = () => false;
      response.end = () => response;
      finish({ response, write, chunk, offset: chunk.length + left });
      return false;
    };
    return 'continue';
  };
}

/** Lets `bytes` of a streamed body out, then goes silent and calls `then`. */
export function stallAfter(bytes: number, then?: (response: ServerResponse) => unknown): Fault {
  return takeOverAfter(bytes, ({ response, write, chunk, offset }) => {
    write(chunk.subarray(0, offset), () => then?.(response));
  });
}

export function cutAfter(bytes: number): Fault {
  return stallAfter(bytes, (response) => response.destroy());
}
