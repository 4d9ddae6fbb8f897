// Vitest ignores a filter that matches nothing, so a test that has moved would drop out of CI unseen.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };

const files = ['.ci', '.github/workflows'].flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)));
const text = files.map((file) => readFileSync(file, 'utf8')).join('\n');

test('each path that CI names exists', () => {
  const paths = text.match(/\b(?:test|scripts|dist)\/[\w./-]*[\w/]/g);
  expect(paths.filter((path) => !existsSync(path))).toEqual([]);
});

test('each npm script that CI runs exists', () => {
  const names = text.match(/(?<=npm run )[\w:-]+/g);
  expect(names.filter((name) => !manifest.scripts[name])).toEqual([]);
});
