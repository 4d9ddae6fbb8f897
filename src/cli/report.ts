import { arch, release, type } from 'node:os';
import { definitionOf, NAMES } from '../config/definitions.ts';
import { SettingsReader } from '../config/sources.ts';
import { messageOf } from '../failure.ts';
import { readHealth } from '../ops/health-client.ts';
import { prettifier } from '../ops/pretty.ts';
import { findTool, runTool } from '../system/tools.ts';
import { printable, printableJson, withoutKeys } from '../text.ts';
import { VERSION } from '../version.ts';
import { describeSettings, settingsInForce } from './config.ts';
import { describeFindings, diagnose } from './doctor.ts';
import { locate } from './locate.ts';
import { readLog } from './logs.ts';
import { print, wrap, wrapLines } from './output.ts';
import { EXIT, type SettingsFlags, sourcesOf } from './shared.ts';

const LOG_LINES = 50;

/** A part that cannot be had says why, and the others are printed all the same. */
export async function run(options: SettingsFlags): Promise<number> {
  const hide = secretHider(options);
  const sections: Record<string, () => Promise<string> | string> = {
    Versions: versions,
    Settings() {
      const { file, settings } = settingsInForce(options);
      return describeSettings(
        settings.map((each) => ({ ...each, value: hide(each.value) })),
        file,
        false,
      );
    },
    Doctor: async () => describeFindings(JSON.parse(JSON.stringify(await diagnose(options)), hidingStrings(hide))),
    Health: async () => printableJson(await readHealth(...locate(options).ops), hidingStrings(hide)),
    Log() {
      const { logFile } = locate(options);
      const lines = logFile ? readLog(logFile, { lines: LOG_LINES }).past : [];
      return wrapLines(hide(lines.map(prettifier(false)).join(''))).trimEnd() || 'There is no log.';
    },
  };
  for (const [title, section] of Object.entries(sections)) {
    const text = await (async () => section())().catch((error: unknown) =>
      wrap(printable(hide(`Not available: ${messageOf(error)}`))),
    );
    print(`== ${title}\n${text}\n`);
  }
  return EXIT.ok;
}

async function versions(): Promise<string> {
  const macOs = findTool('sw_vers') && (await runTool('sw_vers', ['-productVersion'])).output.trim();
  return `anka-auth-proxy ${VERSION}\nNode ${process.versions.node}\n${macOs ? `macOS ${macOs}, ` : ''}${type()} ${release()}, ${arch()}`;
}

const hidingStrings = (hide: (text: string) => string) => (_: string, value: unknown) =>
  typeof value === 'string' ? hide(value) : value;

/** No section should hold a secret anyway. This is a second line of defence, as a report gets posted. */
function secretHider(options: SettingsFlags): (text: string) => string {
  const { values } = new SettingsReader(sourcesOf(options));
  const secrets = NAMES.flatMap((name) => {
    const isSecret = definitionOf(name).isSecret || name.endsWith('_COMMAND');
    return (isSecret ? values[name] : /^(?:\w+:\/\/)?[^/:]*:(.+)@/.exec(values[name] ?? '')?.[1]) ?? [];
  });
  return (text) =>
    secrets
      .filter(({ length }) => length >= 4)
      .reduce((rest, secret) => rest.replaceAll(secret, '(hidden)'), withoutKeys(text));
}
