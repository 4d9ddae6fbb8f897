import { Failure, messageOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { runProgram } from '../os/tools.ts';
import { Problem } from '../problem.ts';
import { type Key, parseKeyFile } from './private-key.ts';

interface CommandSettings {
  /** The setting's name, for messages. The command's own text may hold secrets. */
  setting: string;
  text: string;
  env: NodeJS.ProcessEnv;
  /** For output that has no `Id:` line. */
  defaultId?: string;
}

const REMEDY = "run it by hand as the service's account; under launchd, name programs by their full path";

/** A shell command that prints a key. */
export class KeyCommand {
  /** Equal for two that give the same key. It may hold a secret. */
  readonly identity: string;
  readonly #settings: CommandSettings;
  #key?: Promise<Key>;

  constructor(settings: CommandSettings) {
    this.#settings = settings;
    this.identity = JSON.stringify([settings.setting, settings.text, settings.defaultId]);
  }

  /** The result of one run, shared by all who ask. The daemon, which outlives a key, calls `run` instead. */
  key(): Promise<Key> {
    this.#key ??= this.run();
    return this.#key;
  }

  /** Throws a Failure that holds neither the command nor its output. */
  async run(signal?: AbortSignal): Promise<Key> {
    const { setting, text, env } = this.#settings;
    try {
      const { status, outputBytes } = await runProgram('/bin/sh', ['-c', text], LIMITS.keyCommandMs, {
        env,
        signal,
        name: setting,
        mostOutputBytes: LIMITS.keyCommandBytes,
        ignoresErrors: true,
        endsWithUs: true,
        endsItsChildren: true,
      });
      if (status !== 0) throw new Error(`${setting} exited with status ${status}`);
      return this.#parse(outputBytes);
    } catch (error) {
      throw new Failure('key-command', messageOf(error), REMEDY);
    }
  }

  #parse(output: Buffer): Key {
    const { setting, defaultId } = this.#settings;
    try {
      const { id = defaultId, ...file } = parseKeyFile(withoutHex(output));
      if (!id) throw new Problem('invalid', 'has no Id: line, and ANKA_API_KEY_ID is not set');
      return { ...file, id };
    } catch (error) {
      throw Problem.from(error).about(`${setting} gave output that`);
    }
  }
}

/** `security find-generic-password -w` prints a secret that has line breaks as hex. */
function withoutHex(output: Buffer): Buffer {
  const hex = /^((?:[0-9a-f]{2})+)\s*$/i.exec(output.toString('latin1'))?.[1];
  return hex ? Buffer.from(hex, 'hex') : output;
}
