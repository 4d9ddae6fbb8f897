import { build } from 'plist';
import { LABEL, type Layout } from '../config/layout.ts';

export interface Job {
  layout: Layout;
  node: string;
  drainMs: number;
  runAs?: string;
}

const ENTRY_FILE = 'anka-auth-proxy.js';

/** Holds paths only. There is no StandardErrorPath: launchd never rotates that file, and a crash loop would fill it. */
export function buildPlist({ layout, node, drainMs, runAs }: Job): string {
  const job = {
    Label: LABEL,
    // launchd's PATH has no node, so the script's first line is of no use.
    ProgramArguments: [node, `${layout.program}/dist/${ENTRY_FILE}`, 'serve', '--config', layout.settings],
    RunAtLoad: true,
    KeepAlive: true,
    ThrottleInterval: 10,
    // Every other type has its CPU and I/O throttled.
    ProcessType: 'Interactive',
    ExitTimeOut: exitTimeoutSeconds(drainMs),
    // Two sockets for each transfer; launchd's default is 256 descriptors.
    SoftResourceLimits: { NumberOfFiles: 10_240 },
    ...(runAs && { UserName: runAs }),
    // Without Background, an account with no GUI login cannot load it.
    ...(layout.kind === 'agent' && { LimitLoadToSessionType: ['Aqua', 'Background'] }),
  };
  return `${build(job)}\n`;
}

/** launchd sends SIGKILL this long after SIGTERM. */
export function exitTimeoutSeconds(drainMs: number): number {
  return Math.ceil(drainMs / 1000) + 10;
}
