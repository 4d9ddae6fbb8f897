import { KeyCommand } from './key-command.ts';
import type { Key } from './private-key.ts';

export type Credential = KeyCredential | { kind: 'root-token'; token: string } | { kind: 'certificate' };

type KeySource = Key | { key(): Promise<Key> };

/** A UAK. Once it is loaded it never changes: another key is another credential. */
export class KeyCredential {
  readonly kind = 'key';
  /** Unset until the command has given the key. */
  loaded?: Key;
  readonly #source: KeySource;

  constructor(
    source: KeySource,
    /** The id that a setting gives, which wins over the key's own. */
    readonly statedId?: string,
  ) {
    this.#source = source;
    if ('privateKey' in source) this.loaded = this.#named(source);
  }

  get command(): KeyCommand | undefined {
    return this.#source instanceof KeyCommand ? this.#source : undefined;
  }

  /** Throws a Failure if the command gives no key. */
  async load(): Promise<Key> {
    const source = this.#source;
    this.loaded ??= this.#named('privateKey' in source ? source : await source.key());
    return this.loaded;
  }

  #named(key: Key): Key {
    return { ...key, id: this.statedId ?? key.id };
  }
}
