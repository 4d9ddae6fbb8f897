import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { MiB } from '../limits.ts';
import { type Call, Refusal } from './http.ts';

export interface Layer {
  sha256: string;
  size: number;
}

/** How Anka answers a download is not known. Only `ranges` serves a part of a file. */
export const STYLES = [
  'ranges',
  'ignores ranges',
  'weak validator',
  'changing validator',
  'no validator',
  'chunked',
] as const;

export type Style = (typeof STYLES)[number];

/** Layer files in a temporary folder. */
export class Layers {
  style: Style = 'ranges';
  readonly byName = new Map<string, Layer>();
  readonly folder = mkdtempSync(join(tmpdir(), 'anka-sandbox-'));

  /** A name that is a SHA-256 must be that of the contents. */
  async put(name: string, contents: Readable): Promise<Layer> {
    const partial = join(this.folder, randomUUID());
    const hash = createHash('sha256');
    const file = createWriteStream(partial, { highWaterMark: MiB });
    try {
      await pipeline(
        contents.on('data', (chunk) => hash.update(chunk)),
        file,
      );
      const layer = { sha256: hash.digest('hex'), size: file.bytesWritten };
      if (/^[\da-f]{64}$/.test(name) && name !== layer.sha256)
        throw new Refusal(400, 'the contents do not match the hash');
      renameSync(partial, join(this.folder, layer.sha256));
      this.byName.set(name, layer);
      return layer;
    } finally {
      rmSync(partial, { force: true });
    }
  }

  /** With one `Range`, and `If-Range`. */
  async serve({ request, response, name }: Call): Promise<void> {
    const layer = this.byName.get(name);
    if (!layer) throw new Refusal(404, 'no such layer');
    const { size, sha256 } = layer;
    const { style } = this;
    const etag = `${style === 'weak validator' ? 'W/' : ''}"${style === 'changing validator' ? randomUUID() : sha256}"`;
    const { range = '', 'if-range': condition = etag } = request.headers;
    const [isRange, from, to] = (style === 'ranges' && condition === etag && /^bytes=(\d*)-(\d*)$/.exec(range)) || [];
    const start = from ? Number(from) : to ? Math.max(0, size - Number(to)) : 0;
    const end = from && to ? Math.min(Number(to), size - 1) : size - 1;
    if (isRange && start > end) throw new Refusal(416, 'range not satisfiable');

    response.writeHead(isRange ? 206 : 200, {
      'Content-Type': 'application/octet-stream',
      ...(style !== 'chunked' && { 'Content-Length': end - start + 1 }),
      ...(style === 'ranges' && { 'Accept-Ranges': 'bytes' }),
      ...(style !== 'chunked' && style !== 'no validator' && { ETag: etag }),
      ...(isRange && { 'Content-Range': `bytes ${start}-${end}/${size}` }),
    });
    if (request.method === 'HEAD' || size === 0) response.end();
    else await pipeline(createReadStream(join(this.folder, sha256), { start, end, highWaterMark: MiB }), response);
  }

  remove(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}
