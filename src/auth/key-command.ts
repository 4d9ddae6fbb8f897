import type { KeyObject } from 'node:crypto';
import { codeOf, Failure, messageOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { spawnConfined } from '../system/rights.ts';
import { formatBytes, formatDuration } from '../units.ts';
import { parsePrivateKey } from './private-key.ts';

export interface KeyCommand {
  /** The setting's name, for messages. The command's own text may hold secrets. */
  setting: string;
  command: string;
  env: NodeJS.ProcessEnv;
}

/** Runs the command when the key is first needed, and again until it has once succeeded. */
export function keyFromCommand(command: KeyCommand): () => Promise<KeyObject> {
  let key: Promise<KeyObject> | undefined;
  return () => {
    key ??= run(command)
      .then(parseOutput)
      .catch((error: unknown) => {
        key = undefined;
        const remedy = "run it by hand as the service's account; under launchd, name programs by their full path";
        throw new Failure('key-command', `${command.setting} ${messageOf(error)}`, remedy);
      });
    return key;
  };
}

function parseOutput(output: Buffer): KeyObject {
  // `security find-generic-password -w` prints a secret that has line breaks as hex.
  const hex = /^((?:[0-9a-f]{2})+)\s*$/i.exec(output.toString('latin1'))?.[1];
  try {
    return parsePrivateKey(hex ? Buffer.from(hex, 'hex') : output);
  } catch (error) {
    throw new Error(`gave output that ${messageOf(error)}`);
  }
}

async function run({ command, env }: KeyCommand): Promise<Buffer> {
  const { spawn } = await import('node:child_process');
  // A process group of its own, so that a whole pipeline can be stopped.
  const child = spawnConfined((identity) =>
    spawn('/bin/sh', ['-c', command], { env, stdio: ['ignore', 'pipe', 'ignore'], detached: true, ...identity }),
  );
  const kill = () => {
    try {
      if (child.pid) process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has ended by itself.
    }
  };
  process.once('exit', kill);

  let timer: NodeJS.Timeout;
  return new Promise<Buffer>((resolve, reject) => {
    const abandon = (why: string) => {
      kill();
      child.stdout.destroy();
      reject(new Error(why));
    };
    let output = Buffer.alloc(0);
    timer = setTimeout(abandon, LIMITS.keyCommandMs, `did not finish within ${formatDuration(LIMITS.keyCommandMs)}`);
    child.on('error', (error) => reject(new Error(`could not be started (${codeOf(error)})`)));
    child.on('close', (status, signal) => {
      if (status === 0) resolve(output);
      else reject(new Error(signal ? `was ended by ${signal}` : `exited with status ${status}`));
    });
    child.stdout.on('data', (chunk: Buffer) => {
      output = Buffer.concat([output, chunk]);
      if (output.length > LIMITS.keyCommandBytes) abandon(`printed more than ${formatBytes(LIMITS.keyCommandBytes)}`);
    });
  }).finally(() => {
    clearTimeout(timer);
    process.off('exit', kill);
  });
}
