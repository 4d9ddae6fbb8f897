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

/** Recognises the bytes that a client has been given. Reading a tag ends its sum, so each break begins a new stretch. */
export class Checksum {
  readonly #stretches: Stretch[] = [];
  #sum = new Sum();

  add(chunk: Buffer): void {
    this.#sum.add(chunk);
  }

  /** Returns a function to be given everything added so far again, in order. It says false at a difference. */
  verifier(): (chunk: Buffer) => boolean {
    if (this.#sum.length > 0) this.#stretches.push(this.#sum.finish());
    this.#sum = new Sum();
    const expected = [...this.#stretches];
    let sum = new Sum();
    return (chunk) => {
      for (let rest = chunk; rest.length > 0; ) {
        const [stretch] = expected;
        if (!stretch) return false;
        const part = rest.subarray(0, stretch.length - sum.length);
        rest = rest.subarray(part.length);
        sum.add(part);
        if (sum.length < stretch.length) break;
        if (!sum.finish().tag.equals(stretch.tag)) return false;
        expected.shift();
        sum = new Sum();
      }
      return true;
    };
  }
}
