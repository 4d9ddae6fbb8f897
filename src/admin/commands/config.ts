import type { Command } from 'commander';
import type { Problem } from '../../shared/problem.ts';
import { definitionOf, NAMES, type Name } from '../../shared/settings/definitions.ts';
import { NOT_VALID, type Origin, SettingsReader } from '../../shared/settings/sources.ts';
import { withSet } from '../../shared/terminal/flags.ts';
import { EXIT, installation, type SettingsFlags, settingOf, sourcesOf } from '../../shared/terminal/inputs.ts';
import { complain, paint, print, warn, wrap } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, printableJson } from '../../shared/text.ts';
import { compareWithSettingsFile, findService, RELOAD_DUE } from '../service/launchd/service.ts';
import { defineSetAndUnset } from './config-set.ts';

type Options = SettingsFlags & { json?: boolean };

interface Setting {
  name: Name;
  /** With any secret masked. */
  value: string;
  source: Origin | 'default';
}

export function defineConfig(program: Command): void {
  const config = command(program, 'config', 'show the settings in force, or change them', run);
  withSet(config).option('--json', 'print JSON');
  withSet(command(config, 'get', 'print one setting', get)).argument('<NAME>');
  defineSetAndUnset(config);
}

export function settingsInForce(
  options: SettingsFlags,
  sources = sourcesOf(options),
): { file?: string; settings: Setting[]; warnings: Problem[] } {
  if (sources.isFileHidden) throw new Error('the installed settings cannot be read by this account; use sudo');
  const reader = new SettingsReader(sources);
  reader.throwProblems();
  const settings = NAMES.flatMap((name): Setting[] => {
    const value = reader.displayed(name) ?? definitionOf(name).default;
    // Parsing the value records what is wrong with it.
    reader.get(name);
    return value === undefined ? [] : [{ name, value, source: reader.origins[name] ?? 'default' }];
  });
  return { file: sources.file, settings, warnings: [...reader.errors, ...reader.cautions] };
}

export async function run(options: Options): Promise<number> {
  const { file, settings, warnings } = settingsInForce(options);
  warnings.forEach(warn);
  const reloadDue = await warnIfReloadDue(options, file);
  if (options.json) print(printableJson({ file: file ?? null, reloadDue, settings }));
  else print(describeSettings(settings, file, file !== undefined && file === installation(options)?.settings));
  return EXIT.ok;
}

/** What is printed comes from the file, so people have to be told when the service runs something else. */
async function warnIfReloadDue(options: SettingsFlags, file: string | undefined): Promise<boolean> {
  const layout = installation(options);
  if (!layout || file !== layout.settings) return false;
  const running = await findService(layout);
  const isDue = running !== undefined && compareWithSettingsFile(layout, running.health) === 'edited';
  if (isDue) warn(RELOAD_DUE);
  return isDue;
}

/** Prints the value alone, for scripts. One that is not set, and has no default, prints nothing and fails. */
export async function get(options: Options, [written = '']: string[]): Promise<number> {
  const wanted = settingOf(written);
  const { file, settings } = settingsInForce(options);
  refuseInvalid(wanted, options);
  const setting = settings.find(({ name }) => name === wanted);
  await warnIfReloadDue(options, file);
  if (options.json) print(printable(JSON.stringify(setting ?? { name: wanted, value: null })));
  else if (setting) print(printable(setting.value));
  else complain(`${wanted} is not set, and has no default`);
  return setting ? EXIT.ok : EXIT.failed;
}

function refuseInvalid(name: Name, options: SettingsFlags): void {
  const reader = new SettingsReader(sourcesOf(options));
  reader.get(name);
  // A secret in the wrong place may parse all the same.
  const isHidden = reader.errors.length === 0 && reader.displayed(name) === NOT_VALID;
  if (isHidden) reader.refuse('invalid', `${name} is not valid`, 'see `anka-auth-proxy doctor`');
  reader.throwProblems();
}

export function describeSettings(settings: Setting[], file: string | undefined, isOfService: boolean): string {
  const headings = {
    file: `From the file\n${printable(file ?? '')}`,
    environment: `From the environment${isOfService ? ', which the service does not see' : ''}`,
    flag: 'From the command line',
    default: 'By default',
  };
  const blocks = Object.entries(headings).flatMap(([source, heading]) => {
    const lines = settings
      .filter((each) => each.source === source)
      .map(({ name, value }) => wrap(`${name}=${printable(value)}`, '  ', 4));
    return lines.length > 0 ? [`${paint('bold', heading)}:`, ...lines].join('\n') : [];
  });
  return blocks.join('\n\n');
}
