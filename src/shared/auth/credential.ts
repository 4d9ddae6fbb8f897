import type { KeyObject } from 'node:crypto';
import type { KeyCommand } from './key-command.ts';
import type { Key } from './private-key.ts';

export type Credential = KeyCredential | { kind: 'root-token'; token: string } | { kind: 'certificate' };

/** A UAK. Once it is loaded it never changes: another key is another credential. */
export class KeyCredential {
  readonly kind = 'key';
  /** Unset until the command has given the key. */
  loaded?: Key;
  readonly #source: Key | KeyCommand;

  constructor(
    source: Key | KeyCommand,
    /** The id that a setting gives, which wins over the key's own. */
    readonly statedId?: string,
  ) {
    this.#source = source;
    if ('privateKey' in source) this.loaded = this.#named(source);
  }

  get command(): KeyCommand | undefined {
    return 'privateKey' in this.#source ? undefined : this.#source;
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

  get id(): string {
    return this.loaded?.id ?? this.statedId ?? '';
  }

  get expiresAt(): number | undefined {
    return this.loaded?.expiresAt;
  }

  get isFromCommand(): boolean {
    return this.command !== undefined;
  }

  readonly key = async (): Promise<KeyObject> => (await this.load()).privateKey;
}
