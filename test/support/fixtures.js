// test/fixtures/ holds what each release has really written, one text file for each installation.
// test/external/releases.test.js makes them. A placeholder such as {{HOME}} stands for whatever differs from run to run.
import { createHmac, randomBytes } from 'node:crypto';
import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { publicDer } from '../../src/shared/auth/private-key.ts';
import { NAMES } from '../../src/shared/settings/definitions.ts';
import { ID, KEY, newKey, pem } from './world.js';

export const NEXT_KEY = newKey();

export const fixturePath = (format, name) => join(import.meta.dirname, `../fixtures/version-${format}/${name}.txt`);

/** An independent copy of how formats 4 and 5 make a login's digest. */
function loginDigest(digestKey, id, key) {
  const login = JSON.stringify([[id, publicDer(key).toString('base64')], []]);
  return createHmac('sha256', digestKey).update(login).digest('hex').slice(0, 32);
}

function placeholdersOf({ HOME, registry, ports }, DIGEST_KEY) {
  return {
    HOME,
    NODE: process.execPath,
    REGISTRY_URL: registry.url,
    REGISTRY_LISTEN: ports.env.ANKA_PROXY_REGISTRY_LISTEN,
    QUEUE_LISTEN: ports.env.ANKA_PROXY_QUEUE_LISTEN,
    OPS_LISTEN: ports.env.ANKA_PROXY_OPS_LISTEN,
    KEY: pem(KEY).trimEnd(),
    NEXT_KEY: pem(NEXT_KEY).trimEnd(),
    DIGEST_KEY,
    LOGIN: loginDigest(DIGEST_KEY, ID, KEY),
    ROTATED_LOGIN: loginDigest(DIGEST_KEY, 'rotated', NEXT_KEY),
    NEXT_LOGIN: loginDigest(DIGEST_KEY, 'next', NEXT_KEY),
  };
}

/** A program's code is left out, and so are the log and the lock of a killed command. */
function* entriesIn(folder) {
  for (const name of readdirSync(folder).sort()) {
    const path = join(folder, name);
    const entry = lstatSync(path);
    if (name === 'Logs' || name.startsWith('change.lock')) continue;
    const mode = (entry.mode & 0o777).toString(8);
    if (entry.isSymbolicLink()) yield { path, kind: `link ${readlinkSync(path)}` };
    else if (entry.isFile()) yield { path, kind: `file ${mode}`, text: readFileSync(path, 'utf8') };
    else if (readdirSync(path).includes('dist')) yield { path, kind: `program ${mode}` };
    else yield* [{ path, kind: `folder ${mode}` }, ...entriesIn(path)];
  }
}

export function describeInstallation(mac) {
  const entries = [...entriesIn(join(mac.HOME, 'Library'))];
  let text = entries
    .map(({ path, kind, text = '' }) => `== ${relative(mac.HOME, path)}: ${kind}\n${text.replace(/(?<=.)$/, '\n')}`)
    .join('');
  // The record holds a copy of a settings file, which may be one that is gone.
  for (const entry of entries.filter(({ path }) => basename(path).startsWith('settings.env')))
    text = text.replaceAll(`"${Buffer.from(entry.text).toString('base64')}"`, `"{{BASE64 ${basename(entry.path)}}}"`);
  text = text.replace(
    /(?<="confirmedSettings": )"([\w+/=]+)"/,
    (_, copy) => `{{BASE64:${JSON.stringify(atob(copy))}}}`,
  );
  // These differ from run to run. Nothing reads them any more.
  text = text.replace(/"\d+ \d+ \d+(\.\d+)?"/g, '"1 2 3"').replace(/"pid": \d+/, '"pid": 1');
  text = text.replace(/("(?:program|settings|settingsDigest)": ?)"[0-9a-f]{32}"/g, `$1"${'0'.repeat(32)}"`);
  text = text.replace(/^Expires: (?!2099).*/m, 'Expires: 2098-01-01T00:00:00.000Z');
  const digestKey = /"digestKey": "(\w+)"/.exec(text)?.[1] ?? 'no digest key';
  for (const [name, value] of Object.entries(placeholdersOf(mac, digestKey)))
    text = text.replaceAll(value, `{{${name}}}`);
  return text;
}

/** SimulatedLaunchd runs today's proxy for it. Formats from 4 on have a manifest, and the others' code names the version. */
function writeProgram(folder, format) {
  const version = `0.${format}.0`;
  const write = (name, text) => writeFileSync(join(folder, 'dist', name), text);
  mkdirSync(join(folder, 'dist'), { recursive: true });
  write('anka-auth-proxy.js', '');
  write('serve.js', `name: "anka-auth-proxy",\n  version: "${version}"\n${NAMES.join()}`);
  if (format >= 4) write('manifest.json', JSON.stringify({ version, settings: NAMES }));
}

/** Puts a fixture into the empty home folder of `mac`. */
export function restoreFixture(mac, format, name) {
  const placeholders = placeholdersOf(mac, randomBytes(32).toString('hex'));
  const text = readFileSync(fixturePath(format, name), 'utf8')
    .replace(/{{(\w+)}}/g, (_, key) => placeholders[key])
    .replace(/{{BASE64:(.*)}}/, (_, copy) => `"${btoa(JSON.parse(copy))}"`);
  const entries = [...text.matchAll(/^== (.*): (\w+) (.*)\n((?:(?!== ).*\n)*)/gm)];
  const base64Of = (_, file) => btoa(entries.find(([, path]) => basename(path) === file)[4]);
  for (const [, inHome, kind, detail, contents] of entries) {
    const path = join(mac.HOME, inHome);
    mkdirSync(kind === 'folder' ? path : dirname(path), { recursive: true });
    if (kind === 'link') symlinkSync(detail, path);
    if (kind === 'program') writeProgram(path, format);
    if (kind === 'file') writeFileSync(path, contents.replace(/{{BASE64 (.*?)}}/, base64Of));
    if (kind !== 'link') chmodSync(path, Number.parseInt(detail, 8));
  }
}
