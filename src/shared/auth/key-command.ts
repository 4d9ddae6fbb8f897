import type { KeyObject } from 'node:crypto';
import { Failure, messageOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { runProgram } from '../os/tools.ts';
import { Problem } from '../problem.ts';
import { parsePrivateKey } from './private-key.ts';

export interface KeyCommand {
  /** The setting's name, for messages. The command's own text may hold secrets. */
  setting: string;
  command: string;
  env: NodeJS.ProcessEnv;
}

const REMEDY = "run it by hand as the service's account; under launchd, name programs by their full path";

/** Runs the command when the key is first needed, and again until it has once succeeded. */
export function keyFromCommand(command: KeyCommand): () => Promise<KeyObject> {
  let key: Promise<KeyObject> | undefined;
  return () => {
    key ??= run(command).catch((error: unknown) => {
      key = undefined;
      throw new Failure('key-command', messageOf(error), REMEDY);
    });
    return key;
  };
}

async function run({ setting, command, env }: KeyCommand): Promise<KeyObject> {
  const { status, outputBytes } = await runProgram('/bin/sh', ['-c', command], LIMITS.keyCommandMs, {
    env,
    name: setting,
    mostOutputBytes: LIMITS.keyCommandBytes,
    ignoresErrors: true,
    endsWithUs: true,
  });
  if (status !== 0) throw new Error(`${setting} exited with status ${status}`);
  try {
    return parsePrivateKey(withoutHex(outputBytes));
  } catch (error) {
    throw Problem.from(error).about(`${setting} gave output that`);
  }
}

/** `security find-generic-password -w` prints a secret that has line breaks as hex. */
function withoutHex(output: Buffer): Buffer {
  const hex = /^((?:[0-9a-f]{2})+)\s*$/i.exec(output.toString('latin1'))?.[1];
  return hex ? Buffer.from(hex, 'hex') : output;
}
