import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { everyCommandIn, outlineOf, SETTINGS } from '../../../scripts/reference/outline.ts';
import { defineProgram } from '../../../src/cli.ts';
import { cli } from '../../support/command.js';

/** For lines that end before any command runs. */
async function parse(...args) {
  const program = defineProgram();
  let text = '';
  const write = (more) => {
    text += more;
  };
  const listen = (command) => command.configureOutput({ writeOut: write, writeErr: write }).commands.forEach(listen);
  listen(program);
  const { exitCode } = await program.parseAsync(args, { from: 'user' }).catch((error) => error);
  return { exitCode, text };
}

test("`help` with the words of any command is that command's --help", async () => {
  for (const { path } of everyCommandIn(outlineOf(defineProgram()))) {
    const help = await parse('help', ...path);
    expect(help).toEqual(await parse(...path, '--help'));
    expect(help).toEqual({ exitCode: 0, text: expect.stringContaining(['Usage: anka-auth-proxy', ...path].join(' ')) });
  }
});

test.each([
  ['enroll', ['--id', '--ttl', '--out']],
  ['rotate', ['--id', '--ttl']],
])('`%s` names all its missing flags at once, and its help marks them', async (command, required) => {
  const named = async (...flags) => (await parse(command, ...flags)).text.match(/(?<=')--\w+/g);
  expect(await named()).toEqual(required);
  expect(await named('--id', 'new')).toEqual(required.slice(1));
  const { text } = await parse('help', command);
  expect(text.match(/^Usage.*/)[0].match(/--\w+/g)).toEqual(required);
  expect(text.match(/\(required\)/g).length).toBe(required.length);
});

test('a word that is no command gets the list of commands, and is not repeated', async () => {
  for (const args of [['config'], ['help', 'config']]) {
    const { exitCode, text } = await parse(...args, 'ANKA_ROOT_TOKEN=hunter2');
    expect({ exitCode, text }).toEqual({ exitCode: 1, text: expect.stringContaining('it has get, set, unset') });
    expect(text).not.toContain('hunter2');
  }
});

test("a setting's choices are values that it takes", () => {
  const withChoices = SETTINGS.filter(({ choices }) => choices);
  expect(withChoices.length).toBeGreaterThan(0);
  for (const { parse, choices } of withChoices) expect(() => choices.map(parse)).not.toThrow();
});

test('`completion` prints the script that the build wrote', async () => {
  const stdout = readFileSync('dist/_anka-auth-proxy', 'utf8');
  expect(await cli(['completion', 'zsh'])).toEqual({ code: 0, stdout, stderr: '' });
});
