import { arch, release, type } from 'node:os';
import type { Command } from 'commander';
import { messageOf } from '../../shared/failure.ts';
import { findTool, runTool } from '../../shared/os/tools.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { withSettings } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { print, wrap, wrapLines } from '../../shared/terminal/output.ts';
import { prettifier } from '../../shared/terminal/pretty-log.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, printableJson } from '../../shared/text.ts';
import { VERSION } from '../../shared/version.ts';
import { diagnose } from '../doctor/doctor.ts';
import { requestTable } from '../doctor/request-table.ts';
import { readHealth } from '../health-client.ts';
import { locate } from '../locate.ts';
import { readRecentLog } from '../log-reader.ts';
import { describeSettings, settingsInForce } from './config.ts';
import { describeFindings } from './doctor.ts';

const LOG_LINES = 50;

/** No section should hold a secret anyway. This is a second line of defence, because a report gets posted. */
const hide = (text: string) => hideSecrets(text, { evenWords: true });
const hideStrings = (_key: string, value: unknown) => (typeof value === 'string' ? hide(value) : value);

const SECTIONS = {
  Versions: versions,
  Settings: settings,
  Doctor: doctor,
  Health: health,
  Requests: requests,
  Log: log,
};

export function defineReport(program: Command): void {
  withSettings(command(program, 'report', 'print what a bug report needs, without any secret', run));
}

/** A section that cannot be had says why, and the others are printed all the same. */
export async function run(options: SettingsFlags): Promise<number> {
  for (const [title, section] of Object.entries(SECTIONS)) {
    const text = await section(options).catch(notAvailable);
    print(`== ${title}\n${text}\n`);
  }
  return EXIT.ok;
}

function notAvailable(error: unknown): string {
  return wrap(printable(hide(`Not available: ${messageOf(error)}`)));
}

async function settings(options: SettingsFlags): Promise<string> {
  const inForce = settingsInForce(options);
  const shown = inForce.settings.map((setting) => ({ ...setting, value: hide(setting.value) }));
  return describeSettings(shown, inForce.file, false);
}

async function doctor(options: SettingsFlags): Promise<string> {
  const findings = await diagnose(options);
  const shown = findings.map((finding) => ({
    ...finding,
    subject: finding.subject && hide(finding.subject),
    detail: hide(finding.detail),
    remedy: finding.remedy && hide(finding.remedy),
    command: finding.command?.map(hide),
  }));
  return describeFindings(shown);
}

async function health(options: SettingsFlags): Promise<string> {
  return printableJson(await readHealth(...locate(options).ops), hideStrings);
}

async function requests(options: SettingsFlags): Promise<string> {
  const { lines, whyMissing } = readRecentLog(locate(options).logFile);
  if (whyMissing) throw new Error(whyMissing);
  return wrapLines(hide(requestTable(lines)));
}

async function log(options: SettingsFlags): Promise<string> {
  const { texts, lines } = readRecentLog(locate(options).logFile);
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
