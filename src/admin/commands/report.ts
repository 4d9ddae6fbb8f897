import { arch, release, type } from 'node:os';
import type { Command } from 'commander';
import { messageOf } from '../../shared/failure.ts';
import { findTool, runTool } from '../../shared/os/tools.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import type { Sources } from '../../shared/settings/sources.ts';
import { withSettings } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { print, wrap, wrapLines } from '../../shared/terminal/output.ts';
import { prettifier } from '../../shared/terminal/pretty-log.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, printableJson } from '../../shared/text.ts';
import { VERSION } from '../../shared/version.ts';
import { diagnose } from '../doctor/doctor.ts';
import { requestTable } from '../doctor/request-table.ts';
import { chooseSources } from '../doctor/sources.ts';
import type { FindingWithCommand } from '../doctor/unused-keys.ts';
import { readHealth } from '../health-client.ts';
import { locate } from '../locate.ts';
import { type RecentLog, readRecentLog } from '../log-reader.ts';
import { describeSettings, settingsInForce } from './config.ts';
import { describeFindings } from './doctor.ts';

const LOG_LINES = 50;

/** No section should hold a secret anyway. This is a second line of defence, because a report gets posted. */
const hide = (text: string) => hideSecrets(text, { evenWords: true });
const hideStrings = (_key: string, value: unknown) => (typeof value === 'string' ? hide(value) : value);

export function defineReport(program: Command): void {
  withSettings(command(program, 'report', 'print what a bug report needs, without any secret', run));
}

/** A section that cannot be had says why, and the others are printed all the same. */
export async function run(options: SettingsFlags): Promise<number> {
  const chosen = chooseSources(options);
  const where = () => locate(options, chosen.sources);
  const sections = {
    Versions: versions,
    Settings: async () => settings(options, chosen.sources),
    Doctor: async () => describeFindings((await diagnose(options, chosen)).map(hideInFinding)),
    Health: async () => printableJson(await readHealth(...where().ops), hideStrings),
    Requests: async () => requests(readRecentLog(where().logFile)),
    Log: async () => endOfLog(readRecentLog(where().logFile)),
  };
  for (const [title, section] of Object.entries(sections))
    print(`== ${title}\n${await section().catch(notAvailable)}\n`);
  return EXIT.ok;
}

function notAvailable(error: unknown): string {
  return wrap(printable(hide(`Not available: ${messageOf(error)}`)));
}

function settings(options: SettingsFlags, sources: Sources): string {
  const inForce = settingsInForce(options, sources);
  const shown = inForce.settings.map((setting) => ({ ...setting, value: hide(setting.value) }));
  return describeSettings(shown, inForce.file, false);
}

/** This has to come before the text is wrapped, which could break a secret in two. */
function hideInFinding(finding: FindingWithCommand): FindingWithCommand {
  return {
    ...finding,
    subject: finding.subject && hide(finding.subject),
    detail: hide(finding.detail),
    remedy: finding.remedy && hide(finding.remedy),
    command: finding.command?.map(hide),
  };
}

function requests({ lines, whyMissing }: RecentLog): string {
  if (whyMissing) throw new Error(whyMissing);
  return wrapLines(hide(requestTable(lines)));
}

function endOfLog({ texts, lines }: RecentLog): string {
  const text = texts.slice(-LOG_LINES).map(prettifier(false, lines)).join('');
  return wrapLines(hide(text)).trimEnd() || 'There is no log.';
}

async function versions(): Promise<string> {
  const system = [`${type()} ${release()}`, arch()];
  if (findTool('sw_vers')) {
    const { output } = await runTool('sw_vers', ['-productVersion']);
    system.unshift(`macOS ${output.trim()}`);
  }
  return [`anka-auth-proxy ${VERSION}`, `Node ${process.versions.node}`, system.join(', ')].join('\n');
}
