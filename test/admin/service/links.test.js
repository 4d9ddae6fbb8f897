// The links in /usr/local, under a folder that stands for the root. test/isolated/root.test.js has the real thing.
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import {
  findOurLinks,
  linksOf,
  makeLinks,
  planLinks,
  removeLinks,
} from '../../../src/admin/service/installed/links.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { tempFolder } from '../../support/world.js';

function setUp() {
  const base = tempFolder();
  const layout = layoutOf('daemon', base);
  const warnings = [];
  const warn = ({ message }) => warnings.push(message);
  const install = () => {
    const plan = planLinks(layout);
    plan.warnings.forEach(warn);
    makeLinks(plan.links, layout, warn);
    return plan.links;
  };
  const uninstall = () => removeLinks(findOurLinks(layout), layout, warn);
  const [command] = linksOf(layout);
  chmodSync(base, 0o755);
  return { base, layout, warnings, warn, install, uninstall, command };
}

function place({ path }, make) {
  mkdirSync(dirname(path), { recursive: true });
  make(path);
}

test('all three are made, in folders that are open to all under any umask, and only once', () => {
  const { base, layout, install, uninstall, warnings } = setUp();
  const usual = process.umask(0o077);
  onTestFinished(() => void process.umask(usual));
  expect(planLinks(layout).links).toHaveLength(3);
  expect(readdirSync(base)).toEqual([]);

  install();
  for (const { path, target } of linksOf(layout)) {
    expect(readlinkSync(path)).toBe(target);
    expect(statSync(dirname(path)).mode & 0o777).toBe(0o755);
  }
  expect(install()).toEqual([]);
  uninstall();
  expect(linksOf(layout).flatMap(({ path }) => readdirSync(dirname(path)))).toEqual([]);
  expect(warnings).toEqual([]);
});

test.each([
  ['a file', (path) => writeFileSync(path, 'mine'), readFileSync],
  [
    "npm's link",
    (path) => symlinkSync('../lib/node_modules/anka-auth-proxy/dist/anka-auth-proxy.js', path),
    readlinkSync,
  ],
])('%s is neither replaced nor removed', (_, make, read) => {
  const { install, uninstall, warnings, command } = setUp();
  place(command, make);
  const before = read(command.path);
  expect(install()).toHaveLength(2);
  uninstall();
  expect(read(command.path)).toEqual(before);
  expect(warnings).toEqual([expect.stringMatching(/bin\/anka-auth-proxy cannot be made.*not ours/)]);
});

test('nor is a file that appears after the plan', () => {
  const { layout, warn, warnings, command } = setUp();
  const { links } = planLinks(layout);
  place(command, (path) => writeFileSync(path, 'mine'));
  makeLinks(links, layout, warn);
  removeLinks(links, layout, warn);
  expect(readFileSync(command.path, 'utf8')).toBe('mine');
  expect(warnings).toHaveLength(1);
});

test('a link that was made by hand into the installation is ours', () => {
  const { layout, install, warnings, command } = setUp();
  place(command, (path) => symlinkSync(join(layout.programs, '0.4.0/bin/anka-auth-proxy'), path));
  install();
  expect(readlinkSync(command.path)).toBe(command.target);
  expect(warnings).toEqual([]);
});

test('a link in the place of a folder is not followed, also if it appears after the plan', () => {
  const { base, layout, install, warn, warnings, command } = setUp();
  const elsewhere = tempFolder();
  const { links } = planLinks(layout);
  place({ path: join(base, 'usr/local/share') }, (path) => symlinkSync(elsewhere, path));
  makeLinks(links, layout, warn);
  install();
  expect(readdirSync(elsewhere)).toEqual([]);
  expect(existsSync(dirname(command.path))).toBe(true);
  expect(warnings).toEqual(Array(4).fill(expect.stringContaining('usr/local/share is not a real folder')));
});

test('an agent has none', () => {
  expect(planLinks(layoutOf('agent', tempFolder()))).toEqual({ links: [], warnings: [] });
});
