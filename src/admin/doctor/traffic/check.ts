// What this node's own traffic shows. These findings have no subject and never fail: a change runs `doctor --json` as
// its trial, and takes a failure that names a server for a refusal of the new login.

import type { Health, RecentFailure } from '../../../shared/contracts/health.ts';
import { describeFailure } from '../../../shared/contracts/health.ts';
import { LEVELS } from '../../../shared/contracts/log-lines.ts';
import type { Finding } from '../../checks/findings.ts';
import type { Traffic } from './log.ts';
import { checkPulls } from './pulls.ts';
import { checkPushes } from './pushes.ts';
import { checkRefusals } from './refusals.ts';

type Level = (typeof LEVELS)[number];

/** `logLevel` is unknown to an account that may not read the settings. */
export function checkTraffic(traffic: Traffic, health: Health | undefined, logLevel?: Level): Finding[] {
  const refusals = checkRefusals(traffic);
  const isToldBelow = ({ by, status }: RecentFailure) => by === 'proxy' && status === 403 && refusals.length > 0;
  const recent = (health?.recentFailures ?? []).filter((failure) => !isToldBelow(failure));
  return [...recent.map(aboutRecentFailure), ...checkTransfers(traffic, logLevel), ...refusals];
}

function checkTransfers(traffic: Traffic, logLevel: Level | undefined): Finding[] {
  const detail = traffic.whyUnknown ?? whyHidden(traffic, logLevel);
  if (detail) return ['pulls', 'pushes'].map((check) => ({ check, result: 'skipped', detail }));
  return [checkPulls(traffic), checkPushes(traffic.requests)];
}

/** A log of failures alone would make a node that works look broken. */
function whyHidden({ hasOnlyWarnings }: Traffic, logLevel: Level | undefined): string | undefined {
  const need = 'requests that work are logged only if ANKA_PROXY_LOG_LEVEL is info or lower';
  if (!logLevel) return hasOnlyWarnings ? `the log holds only warnings; ${need}` : undefined;
  return LEVELS.indexOf(logLevel) > LEVELS.indexOf('info') ? `the log level is ${logLevel}; ${need}` : undefined;
}

function aboutRecentFailure(failure: RecentFailure): Finding {
  const remedy = `see \`anka-auth-proxy logs --since 15m\`${failure.by === 'server' ? ", and the server's own log" : ''}`;
  return { check: 'recent requests', result: 'warning', detail: describeFailure(failure), remedy };
}
