import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream, mkdtempSync, renameSync, rmSync } from 'node:fs';
import type { OutgoingHttpHeaders } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { MiB } from '../../shared/limits.ts';
import { type Call, Refusal } from './http.ts';

interface Layer {
  sha256: string;
  size: number;
}

/** How Anka answers a download is not known. These are the ETags of each style. Only `ranges` serves a part of a file. */
const ETAGS = {
  ranges: (hash: string) => `"${hash}"`,
  'ignores ranges': (hash: string) => `"${hash}"`,
  'weak validator': (hash: string) => `W/"${hash}"`,
  'changing validator': () => `"${randomUUID()}"`,
  'no validator': () => undefined,
  chunked: () => undefined,
};

export type Style = keyof typeof ETAGS;
export const STYLES = Object.keys(ETAGS) as Style[];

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
      contents.on('data', (chunk) => hash.update(chunk));
      await pipeline(contents, file);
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

  /** Understands one `Range`, and `If-Range`. */
  async serve({ request, response, name }: Call): Promise<void> {
    const layer = this.byName.get(name);
    if (!layer) throw new Refusal(404, 'no such layer');
    const { style } = this;
    const etag = ETAGS[style](layer.sha256);
    const { range = '', 'if-range': wantedEtag = etag } = request.headers;
    const part = style === 'ranges' && wantedEtag === etag ? parseRange(range, layer.size) : undefined;
    const { start, end } = part ?? { start: 0, end: layer.size - 1 };

    const headers: OutgoingHttpHeaders = { 'Content-Type': 'application/octet-stream' };
    if (style !== 'chunked') headers['Content-Length'] = end - start + 1;
    if (style === 'ranges') headers['Accept-Ranges'] = 'bytes';
    if (etag) headers.ETag = etag;
    if (part) headers['Content-Range'] = `bytes ${start}-${end}/${layer.size}`;
    response.writeHead(part ? 206 : 200, headers);

    const file = join(this.folder, layer.sha256);
    if (request.method === 'HEAD' || layer.size === 0) response.end();
    else await pipeline(createReadStream(file, { start, end, highWaterMark: MiB }), response);
  }

  remove(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}

/** Both ends are included. A header in any other form is ignored, as HTTP allows. */
function parseRange(header: string, size: number): { start: number; end: number } | undefined {
  const match = /^bytes=(\d*)-(\d*)$/.exec(header);
  if (!match) return undefined;
  const [, first, last] = match;
  const range = { start: 0, end: size - 1 };
  if (first) range.start = Number(first);
  if (first && last) range.end = Math.min(Number(last), range.end);
  // `bytes=-5` asks for the last five bytes.
  if (!first && last) range.start = Math.max(0, size - Number(last));
  if (range.start > range.end) throw new Refusal(416, 'range not satisfiable');
  return range;
}
