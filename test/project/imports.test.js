// Imports run one way between folders. The linter checks the same between files.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const FILES = readdirSync('src', { recursive: true }).filter((name) => name.endsWith('.ts'));

const IMPORTS = FILES.flatMap((from) => {
  const specifiers = readFileSync(join('src', from), 'utf8').matchAll(/(?:from |import\()'(\.[^']+\.ts)'/g);
  return [...specifiers].map(([, specifier]) => ({ from, to: join(dirname(from), specifier) }));
});

const programOf = (file) => file.split('/')[0];
/** Such as `daemon/gate`. A file that stands beside the folders counts as one by itself. */
const partOf = (file) => file.split('/').slice(0, 2).join('/');

test.each([
  ['daemon', ['shared']],
  ['admin', ['shared']],
  ['shared', []],
])('%s/ imports only %j', (program, allowed) => {
  const own = IMPORTS.filter(({ from }) => programOf(from) === program);
  expect(own.length).toBeGreaterThan(100);
  expect(own.filter(({ to }) => ![program, ...allowed].includes(programOf(to)))).toEqual([]);
});

test('no folders import each other in a circle', () => {
  let edges = IMPORTS.filter(({ from, to }) => partOf(from) !== partOf(to));
  // An import that leads to a part which imports nothing, or comes from one that nothing imports, is in no circle.
  for (let count = 0; count !== edges.length; ) {
    count = edges.length;
    const importers = new Set(edges.map(({ from }) => partOf(from)));
    const imported = new Set(edges.map(({ to }) => partOf(to)));
    edges = edges.filter(({ from, to }) => importers.has(partOf(to)) && imported.has(partOf(from)));
  }
  expect([...new Set(edges.map(({ from, to }) => `${partOf(from)} > ${partOf(to)}`))]).toEqual([]);
});
