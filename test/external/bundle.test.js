// `npm run bundle` for an Intel Mac, whose Node the operator supplies.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { create } from 'tar';
import { expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { SECURITY_RELEASES } from '../../scripts/lib/bundled-node.ts';
import { tempFile, tempFolder } from '../support/world.js';

const [CURRENT] = SECURITY_RELEASES;

/** As Node's own downloads are laid out. */
function download(name) {
  const cwd = tempFolder();
  mkdirSync(join(cwd, name, 'bin'), { recursive: true });
  for (const file of ['bin/node', 'LICENSE']) writeFileSync(join(cwd, name, file), `${file} of ${name}`);
  const file = join(cwd, 'a download.tar.gz');
  create({ cwd, file, gzip: true, sync: true }, [name]);
  return file;
}

function bundle(...flags) {
  const output = tempFolder();
  const args = ['--import', 'tsx', 'scripts/bundle.ts', '--output', output, 'darwin-x64', ...flags];
  return { ...spawnSync(process.execPath, args, { encoding: 'utf8' }), output };
}

test('a current Node that is supplied goes into the bundle and its list', () => {
  const name = `node-v${CURRENT}-darwin-x64`;
  const { status, output } = bundle('--node', download(name));
  expect(status).toBe(0);
  const base = join(output, `${manifest.name}-${manifest.version}-darwin-x64`);
  expect(gunzipSync(readFileSync(`${base}.tar.gz`)).includes(`bin/node of ${name}`)).toBe(true);
  const { components } = JSON.parse(readFileSync(`${base}.cdx.json`));
  expect(components).toContainEqual(expect.objectContaining({ name: 'node', version: CURRENT }));
});

test.each([
  ['no Node', () => undefined, 'download one, and add --node FILE'],
  ['a Node with known holes', () => download('node-v24.18.1-darwin-x64'), 'lacks the security fixes of 24.'],
  ['a Node that gets no fixes', () => download('node-v25.9.0-darwin-x64'), 'is not of version'],
  ["another platform's Node", () => download(`node-v${CURRENT}-linux-x64`), '--node is for linux-x64'],
  ['another archive', () => download('package'), 'is not a download of Node'],
  ['a file that is no archive', () => tempFile('<html>'), 'is not a download of Node'],
  ['a missing file', () => join(tempFolder(), 'missing'), 'ENOENT'],
])('with %s, nothing is written', (_, makeFile, cause) => {
  const file = makeFile();
  const { status, stderr, output } = bundle(...(file ? ['--node', file] : []));
  expect(stderr).toContain(cause);
  expect(status).toBe(1);
  expect(readdirSync(output)).toEqual([]);
});
