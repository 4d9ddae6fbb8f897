// What `doctor` and `report` make of the log.
import { linkSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { requestTable, routeOf } from '../../../src/admin/doctor/request-table.ts';
import { checkTraffic } from '../../../src/admin/doctor/traffic.ts';
import { mayServeStreams } from '../../../src/admin/doctor/transfers.ts';
import { lastLines, readRecentLog } from '../../../src/admin/log-reader.ts';
import { parseLine, ROTATION } from '../../../src/shared/contracts/log-lines.ts';
import { HOUR, MiB, SECOND } from '../../../src/shared/limits.ts';
import { prettifier } from '../../../src/shared/terminal/pretty-log.ts';
import { tempFile, tempFolder } from '../../support/world.js';

const REGISTRY = 'http://registry:8089';
const NOW = Date.now();
const DAYS_AGO = (72 * HOUR) / SECOND;

/** A line that was written so many seconds ago. */
const line = (seconds, fields) => JSON.stringify({ level: 'info', time: new Date(NOW - seconds * SECOND), ...fields });

function request(seconds, fields) {
  const usual = { listener: 'registry', method: 'GET', path: '/registry/file', status: 200, outcome: 'ok' };
  return line(seconds, { msg: 'request', ...usual, durationMs: SECOND, upstream: REGISTRY, ...fields });
}

const download = (seconds, fields) => request(seconds, { bytesOut: 100 * MiB, ...fields });
const upload = (seconds, fields) => request(seconds, { method: 'PUT', bytesIn: 50 * MiB, ...fields });
const post = (seconds, fields) => request(seconds, { method: 'POST', path: '/registry/pull', bytesIn: 9, ...fields });

function refusal(
  seconds,
  fields,
  msg = 'refused: PUT is not allowed with pull access; raise ANKA_PROXY_REGISTRY_ACCESS',
) {
  const usual = {
    listener: 'registry',
    client: '127.0.0.1',
    method: 'PUT',
    path: '/registry/file',
    error: 'access-limit',
  };
  return line(seconds, { level: 'warn', msg, ...usual, ...fields });
}

const parsed = (texts) => texts.flatMap((text) => parseLine(text) ?? []);

/** Each finding of a check, as one text. */
function told(check, lines, logLevel = 'info', health = undefined) {
  return checkTraffic({ lines: parsed(lines) }, health, logLevel || undefined)
    .filter((finding) => finding.check === check)
    .map(({ result, detail, remedy }) => `${result}: ${detail}${remedy ? ` => ${remedy}` : ''}`)
    .join('\n');
}

describe('pulls', () => {
  const missing = { status: 404, query: { id: 'macos-15', tag: 'v3' }, serverMessage: 'no such template' };

  test.each([
    ['no traffic', [], /^skipped: the log shows no finished download/],
    ['a long list of templates', [download(9, { path: '/registry/v2/vm' })], /^skipped/],
    ["the agent's package", [download(9, { listener: 'queue' })], /^skipped/],
    ['files that came side by side', [download(9), download(9)], /^ok: 2 downloads finished, 200 MiB at 200 MiB\/s/],
    ['files with a pause between', [download(90), download(9)], /200 MiB at 100 MiB\/s/],
    ['a resumed one', [download(9, { resumes: 2, resumableBy: 'range' })], /1 resumed; resuming is by range.*STREAMS/],
    ['streams', [download(9, { resumableBy: 'range', connections: 8 })], /streams used 8 connections/],
    ['no ranges', [download(9, { resumableBy: 'reading again' })], /by reading again.*cannot serve streams/],
    [
      'a stray 404',
      [request(9, missing)],
      /^skipped: .*\?id=macos-15&tag=v3\): the registry answered 404: no such template/,
    ],
    ['a client that left', [download(9, { outcome: 'aborted' })], /^warning: .*no finished.*client left after 100 MiB/],
    ['a failure with only a code', [download(9, { outcome: 'failed', error: 'broken' })], /^warning: .*\): broken/],
    [
      'a failure beside a file that finished',
      [request(9, { status: 500 }), download(8.5)],
      /^warning: 1 download finished/,
    ],
    ['a failure, and then a pull', [request(90, { status: 500 }), download(9)], /^ok: .*1 request failed/],
    ['a failure of days ago', [request(DAYS_AGO, { status: 500 })], /^skipped: .*1 request failed, the last 3d ago/],
    ['a stray 500', [request(9, { status: 500 })], /^warning: .*answered 500/],
    [
      'downloads from two registries',
      [download(9, { resumableBy: 'range' }), download(8, { resumableBy: 'reading again', upstream: 'http://b' })],
      /at http:..registry:8089, resuming is by range.*; at http:..b, resuming is by reading again/,
    ],
    ['a HEAD that finds nothing', [request(9, { ...missing, method: 'HEAD' })], /^skipped: [^;]*$/],
  ])('after %s', (_, lines, expected) => expect(told('pulls', lines)).toMatch(expected));

  const forbidden = (seconds, id = 'a') => request(seconds, { status: 403, query: { id } });
  const threeForbidden = [forbidden(30), forbidden(20), forbidden(10, 'b')];

  test.each([
    ['is all that there is', [forbidden(9)], /^failed: .*answered 403 => .*download_vm/],
    ['keeps coming, after pulls that worked', [download(90), ...threeForbidden], /^failed/],
    ['keeps coming, between lists that work', [...threeForbidden, request(9, { path: '/registry/list' })], /^failed/],
    ['is of one template among others', [download(90), forbidden(9)], /^warning/],
    ['was followed by a pull', [...threeForbidden, download(5)], /^ok/],
    [
      'was followed by a small reply to the same request',
      [...threeForbidden, request(5, { query: { id: 'a' } })],
      /^warning/,
    ],
    ['came days ago', [forbidden(DAYS_AGO)], /^skipped/],
  ])('after a 403 that %s', (_, lines, expected) => expect(told('pulls', lines)).toMatch(expected));

  const promise = (resumableBy) => ({ resumableBy });

  test.each([
    [true, []],
    [true, [{}]],
    [true, [promise('range')]],
    [false, [promise('reading again'), {}]],
    [true, [promise('reading again'), promise('range')]],
    [true, [{ ...promise('reading again'), upstream: 'http://another' }]],
    [false, [{ ...promise('range'), oneConnectionBecause: 'no ranges' }]],
  ])('whether streams may be served is %s after %j', (expected, downloads) => {
    const requests = parsed(downloads.map((fields) => download(9, fields)));
    expect(mayServeStreams(requests, REGISTRY)).toBe(expected);
  });
});

test.each([
  ['a pull', [download(9)], /^skipped: the log shows no finished upload of 1 MiB or more$/],
  ["a node's logs", [upload(9, { method: 'POST', path: '/log' })], /^skipped/],
  ['an upload', [upload(9)], /^ok: 1 upload finished, 50 MiB at 50 MiB\/s/],
  ['an upload that was forbidden', [upload(9, { status: 403, bytesIn: 0 })], /^warning: .*no finished.*answered 403/],
  ['a last step that failed', [upload(11), post(9, { status: 500 })], /^warning: 1 upload finished.*answered 500/],
  ['a second try', [upload(11, { outcome: 'aborted' }), upload(9)], /^ok: 1 upload finished.*1 request failed/],
])('pushes, after %s', (_, lines, expected) => expect(told('pushes', lines)).toMatch(expected));

describe('refusals', () => {
  test('go by account and kind, and name the template', () => {
    const lines = [
      refusal(50, { account: 'ci', path: '/registry/layers/a' }),
      refusal(40, { account: 'guest', path: '/registry/layers/a' }),
      refusal(30, { account: 'ci', path: '/registry/layers/b', query: { id: 'macos-15' } }),
    ];
    expect(told('refusals', lines).split('\n')).toEqual([
      expect.stringMatching(/^ok: access control works: PUT \S+\/b\?id=macos-15 from account ci .*pull access$/),
      expect.stringMatching(/^ok: access control works: PUT \S+\/a from account guest .*pull access$/),
    ]);
  });

  const STRANGER = 'refused: this client is not allowed; add it to ANKA_PROXY_ALLOW_CLIENTS';
  const UNLISTED = 'refused: the account is not allowed; add it';
  const QUEUE = { listener: 'queue', method: 'GET', path: '/queue/v1/cmd/task', error: 'account-not-allowed' };
  const poll = (seconds, fields) => refusal(seconds, { ...QUEUE, account: 'root', ...fields }, UNLISTED);
  const polling = (account) => refusal(9, { ...QUEUE, account, repeats: 11 }, `repeated 11 times: ${UNLISTED}`);

  test.each([
    [
      'of another machine',
      [refusal(9, { client: '::ffff:10.0.0.5', error: 'refused' }, STRANGER)],
      /^ok.*10.0.0.5[^>]*$/,
    ],
    ["of a browser's guess", [refusal(9, { listener: 'ops', error: 'not-found' }, 'refused: no such route')], /^$/],
    [
      'of no HTTP',
      [refusal(9, { method: undefined, error: 'malformed' }, 'refused: no; use http')],
      /^warning: a request .*=> use http/,
    ],
    ['for want of a primary', [refusal(9, { error: 'no-primary' }, 'refused: no; set it')], /^warning.*=> set it$/],
    ['of a caller that was not found', [refusal(9, { error: 'account-unknown' })], /^warning/],
    ["of root's poll", [poll(9)], /^failed: .*account root.*may be the node's agent => add it$/],
    ["of root's pull", [poll(9, { listener: 'registry', path: '/registry/file' })], /^failed/],
    ['of a poll whose caller was not found', [poll(9, { account: undefined, error: 'account-unknown' })], /^warning/],
    ['of a guest that keeps polling', [polling('guest')], /^ok: access control works[^>]*$/],
    ['of a guest that polled once', [poll(9, { account: 'guest' })], /^ok: access control works[^>]*$/],
    ["of root's poll, an hour ago", [poll(3600)], /^warning/],
    ["of root's poll, days ago", [poll(DAYS_AGO)], /^ok: GET .*3d ago[^>]*$/],
    ['of a route that the agent wants', [poll(9, { path: '/pkg/a.pkg', error: 'route-closed' })], /^warning/],
    ["of a guest at the controller's API", [poll(9, { account: 'guest', path: '/api/v1/vm' })], /^ok: access control/],
  ])('one %s', (_, lines, expected) => expect(told('refusals', lines)).toMatch(expected));

  test('of the agent no longer fail once the settings have been read again', () => {
    expect(told('refusals', [poll(30)], 'info', { settingsAgeSeconds: 20 })).toMatch(/^warning/);
    expect(told('refusals', [polling('root')], 'info', { settingsAgeSeconds: 20 })).toMatch(/^warning/);
    expect(told('refusals', [polling('root')], 'info', { settingsAgeSeconds: 200 })).toMatch(/^failed/);
  });

  test.each([
    ['queue', 'account guest is not allowed to use the queue; admit it', /^ok: .*the queue$/],
    ['registry', 'PUT is not allowed to account guest, which has pull access; raise it', /^ok: .*pull access$/],
    ['registry', 'DELETE is not allowed to account root, because push access is the limit; raise it', /^ok: .*limit$/],
    ['queue', 'this route is closed; open it', /^ok: .*closed$/],
    ['queue', "the caller's account cannot be found (why); try again", /^warning/],
    ['queue', 'account root is not allowed to use the queue; admit it', /^warning: .*admit it/],
    ['registry', 'there are several registries; set ANKA_PROXY_PUSH_URL', /^warning: .*PUSH_URL/],
  ])('that only health shows: on the %s, %s', (listener, message, expected) => {
    const failure = { listener, message, by: 'proxy', status: 403, count: 9, lastSecondsAgo: 1, lastRequest: 'GET /' };
    expect(told('recent requests', [], 'info', { recentFailures: [failure] })).toMatch(expected);
  });

  test('are bounded, and a flood of them hides no fault', () => {
    const flood = Array.from({ length: 49 }, (_, index) => refusal(9, { account: `user${index}` }));
    const findings = told('refusals', [poll(30), ...flood]).split('\n');
    expect(findings[0]).toMatch(/^failed/);
    expect(findings.slice(10)).toEqual([expect.stringContaining('and 40 more')]);
  });
});

test('a log level that hides requests is named, and refusals still show', () => {
  const lines = [download(9, { level: 'warn', status: 500 }), refusal(9, { error: 'no-primary' })];
  expect(told('pulls', lines, 'warn')).toMatch(/^skipped: the log level is warn.*ANKA_PROXY_LOG_LEVEL/);
  expect(told('pushes', lines, null)).toMatch(/^skipped: the log holds only warnings.*ANKA_PROXY_LOG_LEVEL/);
  expect(told('pulls', lines, 'debug')).toMatch(/^warning/);
  expect(told('refusals', lines, 'warn')).toMatch(/^warning/);
});

test('no field of any type stops a reader, makes a finding fail or prints nonsense', () => {
  const whole = {
    resumableBy: 'range',
    resumes: 1,
    connections: 2,
    query: { id: 'a' },
    account: 'ci',
    reason: 'why',
    serverMessage: 'no',
    oneConnectionBecause: 'broken',
  };
  const damaged = [download(9, whole), upload(9, { ...whole, status: 500 }), refusal(9, whole)].flatMap((text) => {
    const entry = JSON.parse(text);
    const values = [undefined, null, -1, 5, 1e308, true, 'text', [], [[{}]], { toString: 1 }, { id: { toString: 1 } }];
    return Object.keys(entry).flatMap((name) => values.map((value) => JSON.stringify({ ...entry, [name]: value })));
  });
  for (const text of [...damaged, 'null', '[]', '\0\0\0', download(9).slice(0, 60)]) {
    const lines = parsed([text]);
    const findings = checkTraffic({ lines }, undefined, 'info');
    expect(findings.filter(({ result }) => result === 'failed')).toEqual([]);
    const shown = JSON.stringify(findings) + requestTable(lines) + prettifier(false)(text);
    expect(shown, text).not.toMatch(/NaN|undefined|Infinity|object/);
  }
});

describe('the tail', () => {
  test('goes across rotations, and drops the line in which its limit falls', () => {
    const path = tempFile('four\nfive\n');
    writeFileSync(`${path}.1`, 'two\nthree\n');
    writeFileSync(`${path}.3`, 'one\n');
    expect(lastLines(path, 99)).toEqual(['one', 'two', 'three', 'four', 'five']);
    expect(lastLines(path, 18)).toEqual(['three', 'four', 'five']);
    rmSync(path);
    expect(lastLines(path, 99)).toEqual(['one', 'two', 'three']);
  });

  test('reads no file twice, and leaves out an old one that cannot be read', () => {
    const path = tempFile('one\n');
    linkSync(path, `${path}.1`);
    mkdirSync(`${path}.2`);
    expect(lastLines(path, 99)).toEqual(['one']);
  });

  test('is bounded', () => {
    const path = tempFile(`${download(90)}\n${'x'.repeat(ROTATION.bytes)}\n${upload(9)}\n`);
    expect(readRecentLog(path).lines.map(({ method }) => method)).toEqual(['PUT']);
  });

  test('says why there is none', () => {
    const folder = tempFolder();
    writeFileSync(join(folder, 'file'), '');
    expect(readRecentLog(undefined).whyMissing).toContain('ANKA_PROXY_LOG_FILE');
    expect(readRecentLog(join(folder, 'file', 'log')).whyMissing).toContain('cannot be read (ENOTDIR)');
    expect(readRecentLog(join(folder, 'not yet'))).toEqual({ texts: [], lines: [] });
  });
});

describe("`report`'s table", () => {
  test.each([
    ['/registry/v2/vm', '/registry/v2/vm'],
    ['/queue/v1/cmd/task', '/queue/v1/cmd/task'],
    ['/registry/vm/C0847BC9-5D2D-4DBC-BA6A-240F7FF08032/latest', '/registry/vm/{uuid}/{name}'],
    [`/registry/download/${'0a'.repeat(16)}.ank`, '/registry/download/{hex}.ank'],
    ['/registry/vm/xcode/v2', '/registry/vm/{name}/{name}'],
    ['/registry/templates/status/tags/config', '/registry/templates/{name}/tags/{name}'],
    ['/registry/vm;token=x/file%3Fid=a/project.apollo', '/registry/{name}/{name}/{name}'],
    ['/vm'.repeat(50), `${'/vm'.repeat(8)}/...`],
  ])('shows %s as %s', (path, route) => expect(routeOf(path)).toBe(route));

  test('has a row for each kind, in the order of their first use', () => {
    const named = { query: { id: 'apollo', tag: 'nightly' }, account: 'ci', serverMessage: 'apollo' };
    const traffic = parsed([
      request(9, { ...named, path: '/registry/vm' }),
      download(8, { ...named, path: '/registry/layers/apollo', resumableBy: 'range' }),
      request(7, { path: '/registry/layers/gemini', status: 404, resumableBy: 'gemini' }),
      request(6, { method: 'gemini' }),
      refusal(5, named),
    ]);
    expect(requestTable(traffic).split('\n')).toEqual([
      'Count  Method  Route                    Statuses  resumableBy',
      '1      GET     /registry/vm             200',
      '2      GET     /registry/layers/{name}  200 404   range',
      '1      PUT     /registry/file           refused',
    ]);
  });

  test('stays small, and keeps the common kinds', () => {
    const rare = ['GET', 'HEAD', 'PUT', 'POST', 'PATCH'].flatMap((method) =>
      Array.from({ length: 8 }, (_, depth) => request(9, { method, path: '/x'.repeat(depth + 1) })),
    );
    const lines = requestTable(parsed([...rare, download(8), download(7)])).split('\n');
    expect(lines.slice(30)).toEqual([expect.stringContaining('/registry/file'), 'and 11 rarer kinds']);
  });
});
