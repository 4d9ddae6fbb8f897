import { KeyCommand } from './key-command.ts';
import type { Key } from './private-key.ts';

export type Credential = KeyCredential | { kind: 'root-token'; token: string } | { kind: 'certificate' };

/** A UAK. Once it is loaded it never changes: another key is another credential. */
export class KeyCredential {
  readonly kind = 'key';
  readonly command?: KeyCommand;
  /** Unset until the command has given the key. */
  loaded?: Key;
  readonly #source: Key | KeyCommand;

  constructor(
    source: Key | KeyCommand,
    /** The id that a setting gives, which wins over the key's own. */
    readonly statedId?: string,
  ) {
    this.#source = source;
    if (source instanceof KeyCommand) this.command = source;
    else this.loaded = { ...source, id: statedId ?? source.id };
  }

  /** Throws a Failure if the command gives no key. */
  async load(): Promise<Key> {
    const key = this.#source instanceof KeyCommand ? await this.#source.key() : this.#source;
    this.loaded ??= { ...key, id: this.statedId ?? key.id };
    return this.loaded;
  }
}
