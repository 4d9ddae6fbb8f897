// The recipe's user-data, run in the order of the AMI's script, with a stand-in for the program.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { tempFolder } from '../support/world.js';

const AMI = `
  set -eo pipefail
  eval "$(grep ANKA_ | grep -v '^#')"
  eval "$ANKA_PRE_LICENSE_ACTIVATE_COMMANDS"
  echo license
  eval "$ANKA_POST_LICENSE_ACTIVATE_COMMANDS"
  echo join`;

/** It prints its arguments with tabs between them, and fails if FAILING names its command. */
const PROGRAM = `#!/bin/sh
IFS='\t'
echo "$*"
case $FAILING in *"$1"*) exit 1 ;; esac
`;

beforeEach(() => needs('bash'));

/** Returns the words of each step that ran. */
function boot(FAILING = '') {
  const [, userData] = /## An EC2 Mac.*?```sh\n(.*?)```/s.exec(readFileSync('docs/recipes.md', 'utf8'));
  const folder = tempFolder();
  writeFileSync(join(folder, 'anka-auth-proxy'), PROGRAM, { mode: 0o755 });
  const input = userData.replaceAll('/opt/anka-auth-proxy/bin', folder);
  const { stdout } = spawnSync('bash', ['-c', AMI], { input, encoding: 'utf8', env: { ...process.env, FAILING } });
  const lines = stdout.trim().split('\n');
  return lines.map((line) => line.split('\t'));
}

test('a node installs with no key id, and connects once Anka is licensed', () => {
  const keyCommand = expect.stringMatching(/^ANKA_API_KEY_COMMAND=\/\S+\/aws ssm get-parameter .* --output text$/);
  expect(boot()).toEqual([
    ['install', '--wait', '2m', '--registry', expect.stringMatching(/^https:/), '--set', keyCommand],
    ['license'],
    ['connect', 'root', 'ec2-user'],
    ['join'],
  ]);
});

test.each([
  ['joins although `connect` fails', 'connect', 'install license connect join'],
  ["joins with a ready proxy that is newer than the image's", 'install', 'install status license connect join'],
  ['does not join without a ready proxy', 'install status', 'install status'],
])('a node %s', (_, failing, steps) => {
  expect(boot(failing).map(([step]) => step)).toEqual(steps.split(' '));
});
