import type { Command } from 'commander';
import { fingerprint } from '../../shared/auth/private-key.ts';
import { absolute } from '../../shared/os/paths.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { withServers } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags, sourcesOf } from '../../shared/terminal/inputs.ts';
import { print, say, warn } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, shellWord } from '../../shared/text.ts';
import {
  checkKeyFlags,
  createKey,
  type KeyFlags,
  readKey,
  readRegistrars,
  refuseTakenId,
  register,
  withNewKey,
} from '../keys/enrolling.ts';

export function defineEnroll(program: Command): void {
  const enroll = command(program, 'enroll', 'make a key and register it, using ANKA_ROOT_TOKEN', run);
  withNewKey(withServers(enroll))
    .requiredOption('--out <file>', 'where to write the private key')
    .option('--resume', 'finish an enrolment that failed, with the key that is already in --out');
}

export async function run(options: SettingsFlags & KeyFlags & { out: string; resume?: boolean }): Promise<number> {
  const { id, ttl: ttlMs, group: groups = [] } = options;
  checkKeyFlags(options);
  const reader = new SettingsReader(sourcesOf(options));
  const registrars = await readRegistrars(reader);
  const { servers, rootToken } = registrars;
  reader.cautions.forEach(warn);

  const out = absolute(options.out);
  const unfinishedKey = options.resume ? readKey(out) : undefined;
  await refuseTakenId(registrars, id, unfinishedKey);
  const key = unfinishedKey ?? createKey(out);
  print(`Private key: ${printable(out)}\n  ${fingerprint(key)}`);
  const outcomes = await register(
    out,
    servers.map((server) => [server, { id, key, ttlMs, groups, rootToken }]),
    say,
  );
  print();
  if (outcomes.every(({ state }) => state === 'works')) {
    print(`Use it with: --key-file ${shellWord(out)}`);
    return EXIT.ok;
  }
  const cure = outcomes.some(({ state }) => state === 'taken')
    ? 'Run the same command with another --id, and'
    : 'Mend the cause, then run the same command';
  say(`The private key is kept. ${cure} with --resume.`);
  return EXIT.failed;
}
