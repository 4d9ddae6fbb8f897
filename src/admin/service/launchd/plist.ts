import { build, parse } from 'plist';
import { LABEL, type Layout } from '../../../shared/installation/layout.ts';
import { SECOND } from '../../../shared/limits.ts';

/** launchd sends SIGKILL this long after the drain timeout. */
const EXIT_MARGIN_MS = 10 * SECOND;

export type SessionType = 'Aqua' | 'Background';

export interface Job {
  layout: Layout;
  node: string;
  drainMs: number;
  runAs?: string;
  sessionType?: SessionType;
}

export const ENTRY_FILE = 'dist/anka-auth-proxy.js';

/** launchd's own, for a plist that states none. */
const DEFAULT_EXIT_SECONDS = 20;

const EXIT_TIMEOUT = /(ExitTimeOut<\/key>\s*<integer>)(\d+)/;

/**
 * Holds paths only. There is no StandardErrorPath: launchd never rotates that file, and a crash loop would fill it. Nor
 * is there a limit on files: a daemon's would be the whole Mac's, and Node raises its own.
 */
export function buildPlist({ layout, node, drainMs, runAs, sessionType = 'Background' }: Job): string {
  const job = {
    Label: LABEL,
    // launchd's PATH has no node, so the script's first line is of no use.
    ProgramArguments: [node, `${layout.program}/${ENTRY_FILE}`, 'serve', '--config', layout.settings],
    RunAtLoad: true,
    KeepAlive: true,
    ThrottleInterval: 10,
    // Every other type has its CPU and I/O throttled.
    ProcessType: 'Interactive',
    ExitTimeOut: exitTimeoutSeconds(drainMs),
    ...(runAs && { UserName: runAs }),
    // An agent runs once in each type of session that it names, so it names one.
    ...(layout.kind === 'agent' && { LimitLoadToSessionType: sessionType }),
  };
  return `${build(job)}\n`;
}

export function sessionTypesIn(plist: string): SessionType[] {
  return (['Background', 'Aqua'] as const).filter((type) => plist.includes(`<string>${type}</string>`));
}

/** Leaves whatever else an operator has put in it. */
export function withExitTimeout(plist: string, drainMs: number): string {
  return plist.replace(EXIT_TIMEOUT, (_, start) => start + exitTimeoutSeconds(drainMs));
}

/** How long the job of this plist may take to go. */
export function stopTimeoutMs(plist: string): number {
  return Number(EXIT_TIMEOUT.exec(plist)?.[2] ?? DEFAULT_EXIT_SECONDS) * 1000;
}

/** launchd sends SIGKILL this long after SIGTERM. */
function exitTimeoutSeconds(drainMs: number): number {
  return Math.ceil((drainMs + EXIT_MARGIN_MS) / 1000);
}

/** The program and the arguments of a plist's job, or none if it cannot be read. */
export function commandIn(plist: string): string[] {
  try {
    return (parse(plist) as { ProgramArguments?: string[] }).ProgramArguments ?? [];
  } catch {
    return [];
  }
}

export const nodeIn = (plist: string): string | undefined => commandIn(plist)[0];
