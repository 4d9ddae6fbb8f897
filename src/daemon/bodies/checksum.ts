import { type CipherGCM, createCipheriv, createSecretKey, randomBytes } from 'node:crypto';

// GMAC, which is AES-GCM with nothing to encrypt, is several times as fast as any hash here. One nonce will do, because
// neither the key nor a tag ever leaves the process.
const KEY = createSecretKey(randomBytes(16));
const NONCE = Buffer.alloc(12);

interface Stretch {
  length: number;
  tag: Buffer;
}

class Sum {
  length = 0;
  #cipher?: CipherGCM;

  add(chunk: Buffer): void {
    this.#cipher ??= createCipheriv('aes-128-gcm', KEY, NONCE);
    this.#cipher.setAAD(chunk);
    this.length += chunk.length;
  }

  finish(): Stretch {
    this.#cipher?.final();
    return { length: this.length, tag: this.#cipher?.getAuthTag() ?? Buffer.alloc(0) };
  }
}

/** Recognises the bytes that a client has been given. Reading a tag ends its sum, so each check begins a new stretch. */
export class Checksum {
  readonly #stretches: Stretch[] = [];
  #sum = new Sum();

  add(chunk: Buffer): void {
    this.#sum.add(chunk);
  }

  /** Starts a check of everything that has been added so far. */
  verifier(): Verifier {
    if (this.#sum.length > 0) this.#stretches.push(this.#sum.finish());
    this.#sum = new Sum();
    return new Verifier([...this.#stretches]);
  }
}

/** Takes the same bytes again, in order and in chunks of any size. */
export class Verifier {
  readonly #unchecked: Stretch[];
  #sum = new Sum();

  constructor(stretches: Stretch[]) {
    this.#unchecked = stretches;
  }

  /** Returns false if the bytes differ. That shows only at the end of the stretch that they are in. */
  accepts(chunk: Buffer): boolean {
    let rest = chunk;
    while (rest.length > 0) {
      const [stretch] = this.#unchecked;
      if (!stretch) return false;
      const part = rest.subarray(0, stretch.length - this.#sum.length);
      this.#sum.add(part);
      rest = rest.subarray(part.length);
      if (this.#sum.length < stretch.length) break;
      if (!this.#sum.finish().tag.equals(stretch.tag)) return false;
      this.#unchecked.shift();
      this.#sum = new Sum();
    }
    return true;
  }
}
