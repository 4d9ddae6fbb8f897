// The man page, in the man(7) macros, which both mandoc and groff read.
import { Help } from 'commander';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { EXIT } from '../../src/shared/terminal/inputs.ts';
import { VERSION } from '../../src/shared/version.ts';
import { everyCommandIn, type Flag, type Outline, SETTINGS } from './outline.ts';

/** The format needs a date, and a bundle's bytes must not depend on the day of its build. */
const DATE = '2026-01-01';

/** Leaves room for the escapes within the 80 bytes that mandoc likes a line to have. */
const WIDTH = 60;

const EXIT_MEANINGS: Record<keyof typeof EXIT, string> = {
  ok: 'success',
  failed: 'a failure',
  usage: 'bad usage',
  settings: 'bad settings',
};

/** Each is printed as itself, so that a command can be copied from the page. */
const ESCAPES: Record<string, string> = { '\\': '\\e', '-': '\\-', "'": '\\(aq', '"': '\\(dq', '`': '\\(ga' };

const escaped = (text: string) => text.replace(/[\\\-'"`]/g, (it) => ESCAPES[it] ?? it).replace(/^\./gm, '\\&.');
const prose = (text: string) => escaped(new Help().boxWrap(text, WIDTH));
const sentence = (text: string) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.?$/, '.')}`;
const bold = (text: string) => `\\fB${escaped(text)}\\fR`;
const italic = (text: string) => `\\fI${escaped(text)}\\fR`;
const item = (tag: string, meaning: string) => ['.TP', tag, prose(sentence(meaning))];
const verbatim = (...lines: string[]) => ['.PP', '.RS 4', '.nf', ...lines.map(escaped), '.fi', '.RE'];

export function manPage(program: Outline): string {
  const { name } = program;
  const { plist, settings, logFile } = layoutOf('daemon', '/');
  const lines = [
    `.TH ${name.toUpperCase()} 1 ${DATE} "${name} ${VERSION}"`,
    // Neither hyphens nor stretched lines suit text that is full of flags and paths.
    '.nh',
    '.ad l',
    '.SH NAME',
    `${escaped(name)} \\- authenticate the Anka traffic of this machine`,
    '.SH SYNOPSIS',
    `${bold(name)} ${italic('command')} [${italic('options')}]`,
    '.SH DESCRIPTION',
    prose(program.summary),
    prose("It holds the node's user API key (UAK), keeps a session renewed, and adds it to requests on localhost."),
    ...program.flags.flatMap(flagItem),
    '.SH COMMANDS',
    ...program.commands.flatMap(everyCommandIn).flatMap(commandSection),
    '.SH ENVIRONMENT',
    prose('Each setting is read from the settings file, the environment and the flags. A later one of these wins.'),
    ...SETTINGS.flatMap(settingItem),
    '.SH FILES',
    prose('For a LaunchAgent these are under ~/Library, and the job is in LaunchAgents.'),
    ...item(italic(plist), 'the launchd job'),
    ...item(italic(settings), 'the settings, with the key beside them'),
    ...item(italic(logFile), 'the log'),
    '.SH EXIT STATUS',
    ...Object.entries(EXIT_MEANINGS).flatMap(([key, meaning]) => item(`${EXIT[key as keyof typeof EXIT]}`, meaning)),
    '.SH EXAMPLES',
    prose('Install the service, and point the anka CLI at it:'),
    ...verbatim(
      `sudo ${name} install --connect \\`,
      '  --registry https://registry.example.com:8089 \\',
      '  --key-id my-nodes --key-file my-nodes.pem',
    ),
    '.PP',
    prose('Find out why a pull failed:'),
    ...verbatim(`${name} doctor`, `${name} logs --since 1h`),
    '.SH SEE ALSO',
    prose('The full manual is README.md and the folder docs, in the bundle and in the npm package.'),
  ];
  return `${lines.join('\n')}\n`;
}

function commandSection({ path, usage, summary, operand, flags }: Outline): string[] {
  return [
    `.SS ${escaped(path.join(' '))}`,
    `\\fB${prose(usage)}\\fR`,
    '.PP',
    prose(sentence(summary)),
    ...(operand?.meaning ? item(italic(operand.placeholder), operand.meaning) : []),
    ...flags.filter(({ names }) => !names.includes('--help')).flatMap(flagItem),
  ];
}

function flagItem({ names, value, meaning }: Flag): string[] {
  const tag = names.map(bold).join(', ');
  return item(value ? `${tag} ${italic(value.placeholder)}` : tag, meaning);
}

function settingItem(setting: (typeof SETTINGS)[number]): string[] {
  const sentences = [sentence(setting.meaning)];
  if (setting.choices) sentences.push(`${setting.isList ? 'A list' : 'One'} of: ${setting.choices.join(', ')}.`);
  if (setting.default) sentences.push(`The default is ${setting.default}.`);
  if (setting.needsRestart) sentences.push('A change needs a restart.');
  return item(bold(setting.name), sentences.join(' '));
}
