import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createLinter } from 'actionlint';
import { expect, test } from 'vitest';
import { FOLDER, launchdFiles } from '../../scripts/launchd-files.ts';
import { everyCommandIn, outlineOf } from '../../scripts/reference/outline.ts';
import { defineProgram } from '../../src/cli.ts';
import { definitionOf, NAMES } from '../../src/shared/settings/definitions.ts';
import { startPair } from '../support/world.js';

test('docs/settings.md lists the settings of the code, with their defaults', () => {
  const rows = [
    ...readFileSync('docs/settings.md', 'utf8').matchAll(/^\| `([A-Z_]+)` \|(?: `(.*?)`)? \| (yes|no) \|/gm),
  ];
  expect(rows.map((row) => row.slice(1))).toEqual(
    NAMES.map((name) => [name, definitionOf(name).default, definitionOf(name).needsRestart ? 'no' : 'yes']),
  );
});

test('launchd/ is what `npm run launchd-files` writes', () => {
  const committed = Object.fromEntries(
    readdirSync(FOLDER).map((name) => [name, readFileSync(join(FOLDER, name), 'utf8')]),
  );
  expect(committed).toEqual(launchdFiles());
});

test('the workflow passes actionlint, which does find mistakes', async () => {
  const path = '.github/workflows/macos.yml';
  const lint = async (text) => (await createLinter())(text, path);
  const workflow = readFileSync(path, 'utf8');
  expect(await lint(workflow)).toEqual([]);
  expect(await lint(workflow.replace('runs-on', 'run-on'))).not.toEqual([]);
});

test('the alert rules name only metrics that exist', async () => {
  const { proxy } = await startPair();
  const { text } = await proxy.sidecar.metrics();
  const named = readFileSync('docs/alerts.yml', 'utf8').match(/anka_proxy_\w+/g);
  expect(named.filter((name) => !text.includes(`# TYPE ${name} `))).toEqual([]);
});

test('the commands in the README and the recipes have the flags that they are given', () => {
  const commands = everyCommandIn(outlineOf(defineProgram()));
  const text = ['README.md', 'docs/recipes.md'].map((page) => readFileSync(page, 'utf8').replaceAll('\\\n', '')).join();
  const lines = [...text.matchAll(/(?:^|sudo |\/)anka-auth-proxy (\w+)([^`'#\n>]*)/gm)];
  const unknown = lines.flatMap(([line, name, rest]) => {
    const known = commands.find(({ path }) => path[0] === name)?.flags.flatMap(({ names }) => names);
    return known && (rest.match(/--[\w-]+/g) ?? []).every((flag) => known.includes(flag)) ? [] : [line];
  });
  expect(lines.length).toBeGreaterThan(5);
  expect(unknown).toEqual([]);
});
