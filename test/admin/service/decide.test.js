// The table of decisions, row by row.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decide, TABLE } from '../../../src/admin/service/decide.ts';
import { NO_CHANGE } from '../../../src/admin/service/plan/plan.ts';
import { resultOf } from '../../../src/admin/service/result.ts';
import { Problem } from '../../../src/shared/problem.ts';

const serverAt = (url, service = 'registry') => {
  const credential = { kind: 'key', id: 'node-1' };
  return { name: `${service} ${url}`, service, url, credential, loginDigest: 'present' };
};
const SERVER = serverAt('http://registry.test');

/** `states` maps each server of the service to its state. */
function healthWith(states, login = 'present') {
  const upstreams = [...states].map(([{ service, url }, state]) => ({ service, url, state, hasLoggedIn: false }));
  return { upstreams, inForce: { settings: 'desired', logins: { registry: login, controller: login } } };
}

/** By default the service serves from the one server, and the change leaves its login and program alone. */
function situation({ finds, service = 'ready', otherUrl, newLogin, worked = false, action = 'reload', ...more }) {
  const health = service && healthWith([[otherUrl ? serverAt('http://old.test') : SERVER, service]], newLogin && 'old');
  const state = { service: health && { health, runsInstalledProgram: more.runsInstalledProgram ?? true } };
  const desired = {
    mode: 'edit',
    layout: { settings: 'settings.env' },
    digests: { settings: 'desired', logins: { registry: 'present' } },
    servers: [SERVER],
    writes: [],
    ownership: {},
    record: { hasWorked: () => worked },
    changesLogin: Boolean(newLogin || otherUrl),
    ...more,
  };
  const plan = { ...NO_CHANGE, action, desired };
  const problem = finds && new Problem(finds, `the trial found ${finds}`);
  const peers = more.peerWorks ? [{ server: serverAt('http://replica.test') }] : [];
  const decision = decide(state, plan, { servers: [{ server: SERVER, problem }, ...peers], health });
  const exitCode = (after) =>
    resultOf(state, plan, decision, { health: healthWith([[SERVER, after]]) }).problem ? 1 : 0;
  return { decision, exitCode };
}

const NEW_PROGRAM = { program: new Map() };
const NEW_ACCOUNT = { ownership: { newPrivateFolder: new Map([['key.pem', {}]]) } };

/** For each row, situations that it has to decide. */
const CASES = [
  [{}, { newLogin: true }, { service: null }],
  [
    { finds: 'unreachable', newLogin: true },
    { finds: 'unavailable', ...NEW_PROGRAM },
    { finds: 'tls', service: 'degraded', runsInstalledProgram: false },
  ],
  [{ finds: 'unreachable', otherUrl: true }],
  [
    { finds: 'unreachable' },
    { finds: 'throttled', service: null, newLogin: true },
    { finds: 'unreachable', service: 'unreachable', ...NEW_PROGRAM },
    { finds: 'unreachable', service: 'unreachable', otherUrl: true },
    { finds: 'no-tap', service: 'unreachable' },
  ],
  [
    { finds: 'may-not-list' },
    { finds: 'may-not-list', service: null, worked: true },
    { finds: 'key-command', ...NEW_ACCOUNT },
    { finds: 'key-command', service: 'unauthenticated', ...NEW_ACCOUNT },
  ],
  [{ finds: 'unknown-id', service: 'unauthenticated' }],
  [{ finds: 'unknown-id', service: null, peerWorks: true }],
  [
    { finds: 'unknown-id' },
    { finds: 'wrong-key', service: 'unauthenticated', newLogin: true },
    { finds: 'unknown-id', service: null },
    { finds: 'may-not-list', newLogin: true },
    { finds: 'key-command' },
    { finds: 'key-command', service: null, ownership: { newPrivateFolder: new Map() } },
    { finds: 'unknown-id', service: null, peerWorks: true, ...NEW_PROGRAM },
    { finds: 'unknown-id', service: null, peerWorks: true, newLogin: true },
    { finds: 'not-anka', otherUrl: true },
  ],
  [{ finds: 'no-finding' }, { finds: 'no-finding', service: 'unauthenticated' }],
];

/** The exit codes if the service serves afterwards, if it does not but the login has worked before, and if neither. */
const GOES_ON = { refuses: false, warns: false, exitCodes: [0, 1, 1] };
const REFUSES = { refuses: true, warns: false };
const EXPECTED = [
  GOES_ON,
  REFUSES,
  REFUSES,
  { refuses: false, warns: true, exitCodes: [1, 0, 1] },
  { ...GOES_ON, warns: true },
  { refuses: false, warns: true, exitCodes: [1, 1, 1] },
  { refuses: false, warns: true, exitCodes: [1, 1, 1] },
  REFUSES,
  REFUSES,
];

test.each(TABLE.map((row, index) => [index + 1, row.finds, row.decision]))('row %i: %s, so: %s', (number) => {
  const { refuses, warns, exitCodes } = EXPECTED[number - 1];
  for (const facts of CASES[number - 1]) {
    const { decision, exitCode } = situation(facts);
    const name = JSON.stringify(facts);
    expect(TABLE.indexOf(decision.verdicts[0].row) + 1, name).toBe(number);
    expect(decision.refusal !== undefined, name).toBe(refuses);
    expect(decision.warnings.length > 0, name).toBe(warns);
    if (refuses) continue;
    const afterHavingWorked = situation({ ...facts, worked: true }).exitCode('unreachable');
    expect([exitCode('ready'), afterHavingWorked, exitCode('unreachable')], name).toEqual(exitCodes);
  }
});

test('the manual has the same table', () => {
  const rows = TABLE.map(({ finds, and, decision, exit0If = '' }, index) => {
    const otherwise = TABLE[index - 1]?.finds === finds ? 'Anything else' : '';
    return `| ${[finds, and?.words ?? otherwise, decision, exit0If].join(' | ')} |`;
  });
  expect(readFileSync('docs/operations.md', 'utf8')).toContain(`|---|---|---|---|\n${rows.join('\n')}\n\n`);
});

test('the service has to serve where the trial worked, and where it proved nothing but the service serves now', () => {
  const mustServe = (facts) => situation(facts).decision.mustServe;
  expect(mustServe({ service: null })).toEqual([SERVER.name]);
  expect(mustServe({ finds: 'may-not-list' })).toEqual([SERVER.name]);
  expect(mustServe({ finds: 'key-command', service: 'unauthenticated', ...NEW_ACCOUNT })).toEqual([]);
  expect(mustServe({ finds: 'unreachable' })).toEqual([]);
});

test('a server that has come back is worth a reload, although nothing has changed', () => {
  expect(situation({ action: 'none', service: 'unreachable' }).decision.action).toBe('reload');
  expect(situation({ action: 'none' }).decision.action).toBe('none');
});

test('exit 0 needs one server of each kind', () => {
  const replica = serverAt('http://replica.test');
  const controller = serverAt('http://controller.test', 'controller');
  const servers = [SERVER, replica, controller];
  const problemIfDown = (down) => {
    const desired = { mode: 'install', servers, writes: [], ownership: {}, record: { hasWorked: () => false } };
    const plan = { ...NO_CHANGE, action: 'restart', desired };
    const problemAt = (server) => (server === down ? new Problem('unreachable', 'it is down') : undefined);
    const findings = { servers: servers.map((server) => ({ server, problem: problemAt(server) })) };
    return resultOf({}, plan, decide({}, plan, findings), {}).problem;
  };
  expect(problemIfDown(replica)).toBeUndefined();
  expect(problemIfDown(controller).code).toBe('unproven');
});
