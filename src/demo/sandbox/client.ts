// A client with no credential, in the place of the `anka` CLI.
import { createCipheriv, createHash } from 'node:crypto';
import http from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { KiB } from '../../shared/limits.ts';
import { parseEnvelope } from '../../shared/net/envelope.ts';

const ZEROS = Buffer.alloc(256 * KiB);

/** The same bytes for the same seed, with no repeats that could hide a misplaced block. */
export function* noise(seed: string, size: number): Generator<Buffer> {
  const cipher = createCipheriv('aes-256-ctr', createHash('sha256').update(seed).digest(), Buffer.alloc(16));
  for (let left = size; left > 0; left -= ZEROS.length) yield cipher.update(ZEROS.subarray(0, left));
}

export async function sha256(chunks: Iterable<Buffer> | AsyncIterable<Buffer>): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('hex');
}

interface Sending extends http.RequestOptions {
  body?: Iterable<Buffer> | AsyncIterable<Buffer>;
}

/** Resolves with the reply's head, even if the body has not all been sent. */
export function open(url: string, { body, ...options }: Sending = {}): Promise<http.IncomingMessage> {
  return new Promise((resolve, reject) => {
    const request = http.request(url, options, resolve).on('error', reject);
    if (body) pipeline(Readable.from(body, { objectMode: false }), request).catch(reject);
    else request.end();
  });
}

export async function call(
  url: string,
  method = 'GET',
  json?: object,
): Promise<{ status?: number; message?: string; body?: unknown }> {
  const reply = await open(url, { method, body: json && [Buffer.from(JSON.stringify(json))] });
  return { ...parseEnvelope(await text(reply)), status: reply.statusCode };
}
