import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { enroll } from '../auth/enrollment.ts';
import { fingerprint, parsePrivateKey } from '../auth/private-key.ts';
import { readNetwork } from '../config/network.ts';
import { readServers } from '../config/settings.ts';
import { readSmallFile } from '../config/small-file.ts';
import { SettingsReader } from '../config/sources.ts';
import { codeOf, messageOf } from '../failure.ts';
import { Endpoint } from '../net/endpoint.ts';
import { printable } from '../text.ts';
import { EXIT, print, type SettingsFlags, shellWord, sourcesOf, UsageError, warn } from './shared.ts';

interface Options extends SettingsFlags {
  id: string;
  out: string;
  ttl: number;
  group?: string[];
  resume?: boolean;
}

export async function run(options: Options): Promise<number> {
  const { id, ttl: ttlMs, group: groups = [] } = options;
  if (ttlMs < 1000) throw new UsageError('--ttl should be at least 1s');
  if (!id || id !== id.trim() || id !== printable(id))
    throw new UsageError('--id should be plain text, with no space at either end');

  const reader = new SettingsReader(sourcesOf(options));
  const services = readServers(reader);
  const network = await readNetwork(reader);
  const rootToken = reader.get('ANKA_ROOT_TOKEN') ?? '';
  if (!reader.values.ANKA_ROOT_TOKEN)
    reader.problems.add('ANKA_ROOT_TOKEN is not set; put the root token in the environment');
  reader.throwProblems();
  reader.warnings.forEach(warn);

  const out = resolve(options.out);
  // On disk before any server hears of it, so that no failure can leave a registered key without its private half.
  const key = options.resume ? readKey(out) : createKey(out);
  print(`Private key: ${out} (${fingerprint(key)})`);

  let allWork = true;
  for (const { service, urls } of services) {
    for (const endpoint of urls.map((url) => new Endpoint(url, network))) {
      const outcome = await enroll(service, endpoint, { id, key, ttlMs, groups, rootToken });
      const detail =
        outcome.state === 'works' ? 'registered, and a handshake worked' : `${outcome.state}: ${outcome.why}`;
      print(printable(`${service} ${endpoint.name}: ${id} is ${detail}`));
      allWork &&= outcome.state === 'works';
    }
  }
  print(
    allWork
      ? `\nUse it with: --key-id ${shellWord(id)} --key-file ${shellWord(out)}`
      : '\nThe private key is kept. Mend the cause, then run the same command with --resume.',
  );
  return allWork ? EXIT.ok : EXIT.failed;
}

function createKey(path: string): KeyObject {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 4096 });
  try {
    writeFileSync(path, privateKey.export({ type: 'pkcs1', format: 'pem' }), { flag: 'wx', mode: 0o600, flush: true });
  } catch (error) {
    if (codeOf(error) !== 'EEXIST')
      throw new Error(`${path} cannot be written (${codeOf(error)}); choose another --out`);
    throw new Error(
      `${path} exists, and is never overwritten; choose another --out, or add --resume to register that key`,
    );
  }
  return privateKey;
}

function readKey(path: string): KeyObject {
  const bytes = readSmallFile(path);
  try {
    return parsePrivateKey(bytes);
  } catch (error) {
    throw new Error(`${path} ${messageOf(error)}`);
  }
}
