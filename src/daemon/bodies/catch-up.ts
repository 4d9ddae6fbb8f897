// Resuming without a range: the reply starts the download again, and a checksum shows that it is the same file.
import { type CipherGCM, createCipheriv, createSecretKey, randomBytes } from 'node:crypto';
import type { Sink } from '../../shared/net/sink.ts';
import { Filter } from './sinks.ts';

// GMAC, which is AES-GCM with nothing to encrypt, is several times as fast as any hash here. One nonce will do, because
// neither the key nor a tag ever leaves the process.
const KEY = createSecretKey(randomBytes(16));
const NONCE = Buffer.alloc(12);

interface Segment {
  end: number;
  tag: Buffer;
}

/** Recognises the bytes that a client has been given. Reading a tag ends its sum, so it is a list of segments. */
export class Checksum {
  bytes = 0;
  readonly #segments: Segment[] = [];
  #cipher?: CipherGCM;

  add(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#cipher ??= createCipheriv('aes-128-gcm', KEY, NONCE);
    this.#cipher.setAAD(chunk);
    this.bytes += chunk.length;
  }

  /** Ends the current segment, and returns all so far. */
  finish(): Segment[] {
    this.#cipher?.final();
    if (this.#cipher) this.#segments.push({ end: this.bytes, tag: this.#cipher.getAuthTag() });
    this.#cipher = undefined;
    return [...this.#segments];
  }
}

/** Checks and drops what the client has, and passes the rest on. A difference shows at the end of its segment. */
export class CatchUp extends Filter {
  state: 'checking' | 'caught up' | 'different' = 'checking';
  readonly totalBytes: number;
  readonly #unchecked: Segment[];
  readonly #sum = new Checksum();
  readonly #onChecked: () => void;

  /** `known` must not be empty. `onChecked` is called after each chunk that was checked, before any of it is passed on. */
  constructor(next: Sink, known: Checksum, onChecked: () => void) {
    super(next);
    this.totalBytes = known.bytes;
    this.#unchecked = known.finish();
    this.#onChecked = onChecked;
  }

  /** How much has been checked. */
  get bytes(): number {
    return this.#sum.bytes;
  }

  /** Dropped bytes take no memory, so they may come in reads of any size. */
  override get readSize(): number {
    return Math.max(this.next.readSize, this.totalBytes - this.bytes);
  }

  put(chunk: Buffer): void {
    let rest = chunk;
    while (this.state === 'checking' && rest.length > 0) rest = this.#check(rest);
    if (rest !== chunk) this.#onChecked();
    if (this.state === 'caught up') this.next.put(rest);
  }

  /** Takes what belongs to the current segment, and returns the rest. */
  #check(chunk: Buffer): Buffer {
    const { end, tag } = this.#unchecked[0] as Segment;
    const part = chunk.subarray(0, end - this.bytes);
    this.#sum.add(part);
    if (this.bytes === end) {
      this.#unchecked.shift();
      const isSame = this.#sum.finish().at(-1)?.tag.equals(tag);
      if (!isSame) this.state = 'different';
      else if (end === this.totalBytes) this.state = 'caught up';
    }
    return chunk.subarray(part.length);
  }
}
