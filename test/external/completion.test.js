// Presses Tab in real shells. The `bash` is the first on the PATH, which on a Mac is version 3.2.
import { execFile, execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { everyCommandIn, outlineOf, SETTINGS } from '../../scripts/reference/outline.ts';
import { defineProgram } from '../../src/cli.ts';
import { BIN } from '../support/command.js';
import { needs } from '../support/needs.js';
import { tempFolder } from '../support/world.js';

/**
 * Starts a shell in a terminal, and types each further argument at its prompt. It then waits for the shell to end, because
 * the last thing that bash does is to write its history into the home folder.
 */
const TYPIST = `
  zmodload zsh/zpty
  zpty shell "$1"
  for line in "\${@:2}"; do
    zpty -w shell "$line"
    zpty -r shell screen '*<prompt>*' || exit 1
    print -r -- "$screen"
  done
  zpty -w shell exit
  zpty -r shell
  exit 0`;

/** The command itself only tells its arguments. The quotes keep the echo of this line from looking like a prompt. */
const START = `PS1='<pro''mpt>'; anka-auth-proxy() { local IFS='|'; printf '(%s)\\n' "got $*"; }`;

const printed = (shell) => `"$('${process.execPath}' '${BIN}' completion ${shell})"`;

const SHELLS = {
  'zsh, from its fpath': ['zsh -f', 'fpath=(~/functions $fpath); autoload compinit; compinit -u -D'],
  'zsh, from `completion`': ['zsh -f', `autoload compinit; compinit -u -D; eval ${printed('zsh')}`],
  bash: ['bash --norc', `eval ${printed('bash')}`],
};

/** Types each line with a Tab at its end, and then an X, which shows whether a space was added. */
async function complete(shell, lines) {
  needs('zsh', 'bash');
  const HOME = tempFolder();
  mkdirSync(join(HOME, 'functions'));
  symlinkSync(resolve('dist/_anka-auth-proxy'), join(HOME, 'functions/_anka-auth-proxy'));
  writeFileSync(join(HOME, 'my key.pem'), '');
  const [command, setUp] = SHELLS[shell];
  const typed = lines.map((line) => `anka-auth-proxy ${line}\tX`);
  const options = { cwd: HOME, env: { HOME, PATH: process.env.PATH, TERM: 'dumb' }, timeout: 50_000 };
  const { stdout } = await promisify(execFile)(
    'zsh',
    ['-fc', TYPIST, 'zsh', command, `${setUp}; ${START}`, ...typed],
    options,
  );
  expect(stdout).not.toMatch(/not found|invalid|bad |error/);
  // A shell adds a space after a file's name only if it can, which bash 3.2 cannot.
  return [...stdout.matchAll(/\(got (.*)\)\r/g)].map(([, words]) => words.replace('.pem|X', '.pemX'));
}

const CASES = {
  doc: 'doctor|X',
  'config u': 'config|unset|X',
  'config --user g': 'config|--user|get|X',
  'help conf': 'help|config|X',
  'help config s': 'help|config|set|X',
  'completion z': 'completion|zsh|X',
  'install --dry': 'install|--dry-run|X',
  'install --registry https://a:1 --key-id config --no-st':
    'install|--registry|https://a:1|--key-id|config|--no-start|X',
  'config set --dry': 'config|set|--dry-run|X',
  'demo --dry': 'demo|--dryX',
  'logs --level wa': 'logs|--level|warn|X',
  'logs --level=wa': 'logs|--level=warn|X',
  'install --key-file my': 'install|--key-file|my key.pemX',
  'install --key-file=my': 'install|--key-file=my key.pemX',
  'install --key-id my': 'install|--key-id|myX',
  'install --run-as roo': 'install|--run-as|root|X',
  'connect nobody roo': 'connect|nobody|root|X',
  'config get ANKA_PROXY_PULL': 'config|get|ANKA_PROXY_PULL_STREAMS|X',
  'config unset NO_PROXY ANKA_PROXY_BAND': 'config|unset|NO_PROXY|ANKA_PROXY_BANDWIDTH_LIMIT|X',
  'config set ANKA_PROXY_PULL': 'config|set|ANKA_PROXY_PULL_STREAMS=X',
  'config set ANKA_PROXY_REGISTRY_ACCESS=m': 'config|set|ANKA_PROXY_REGISTRY_ACCESS=manage|X',
  "config set 'ANKA_API_KEY_COMMAND=cat a' ANKA_PROXY_LOG_LEVEL=d":
    'config|set|ANKA_API_KEY_COMMAND=cat a|ANKA_PROXY_LOG_LEVEL=debug|X',
  'config set ANKA_PROXY_CA_FILE=my': 'config|set|ANKA_PROXY_CA_FILE=my key.pemX',
  'config set ANKA_API_KEY_ID=my': 'config|set|ANKA_API_KEY_ID=myX',
  'config set ANKA_API_KEY_ID=': 'config|set|ANKA_API_KEY_ID=X',
  'serve --set ANKA_PROXY_SKIP_TLS_VERIFICATION=t': 'serve|--set|ANKA_PROXY_SKIP_TLS_VERIFICATION=true|X',
  'serve --set NO_PROXY=a --set=ANKA_PROXY_LOG_LEVEL=f': 'serve|--set|NO_PROXY=a|--set=ANKA_PROXY_LOG_LEVEL=fatal|X',
};

test.each(Object.keys(SHELLS))('%s completes commands, flags, settings and their values', async (shell) => {
  const [list, ...results] = await complete(shell, [
    'config set ANKA_PROXY_QUEUE_EXTRAS=status,ag',
    ...Object.keys(CASES),
  ]);
  expect(results).toEqual(Object.values(CASES));
  expect(list).toMatch(/=status,agent-updates,?X$/);
});

test.each(['zsh, from its fpath', 'bash'])('%s knows every command', async (shell) => {
  const paths = everyCommandIn(outlineOf(defineProgram())).map(({ path }) => path);
  const commands = paths.filter(([first]) => first !== 'help');
  const results = await complete(
    shell,
    commands.map((path) => [...path, '--hel'].join(' ')),
  );
  expect(results).toEqual(commands.map((path) => [...path, '--help', 'X'].join('|')));
});

test('the man page passes mandoc, and shows every flag and setting as it is typed', () => {
  needs('mandoc');
  const mandoc = (...flags) => execFileSync('mandoc', [...flags, 'dist/anka-auth-proxy.1'], { encoding: 'utf8' });
  expect(mandoc('-T', 'lint')).toBe('');
  // A bold or underlined character is struck over.
  const page = mandoc('-T', 'utf8').replace(/.[\b]/g, '');
  const flags = everyCommandIn(outlineOf(defineProgram())).flatMap(({ flags }) => flags.flatMap(({ names }) => names));
  expect([...flags, ...SETTINGS.map(({ name }) => name)].filter((word) => !page.includes(word))).toEqual([]);
  expect(page).toContain('sudo anka-auth-proxy install --connect \\\n');
});
