// What `doctor` and `report` make of the log.
import { linkSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkTraffic } from '../../../src/admin/doctor/traffic/check.ts';
import { tableOfKinds } from '../../../src/admin/doctor/traffic/kinds.ts';
import { readTraffic, TAIL_BYTES, trafficIn } from '../../../src/admin/doctor/traffic/log.ts';
import { mayServeStreams } from '../../../src/admin/doctor/traffic/pulls.ts';
import { routeOf } from '../../../src/admin/doctor/traffic/route.ts';
import { lastLines } from '../../../src/admin/log-reader.ts';
import { HOUR, MiB, SECOND } from '../../../src/shared/limits.ts';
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
  const usual = { listener: 'registry', client: '127.0.0.1', method: 'PUT', path: '/registry/file' };
  return line(seconds, { level: 'warn', msg, ...usual, ...fields });
}

/** Each finding of a check, as one text. */
function told(check, lines, logLevel = 'info') {
  return checkTraffic(trafficIn(lines), undefined, logLevel || undefined)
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
    ['a small layer', [request(9, { path: '/a.ank', bytesOut: 9 })], /^ok: 1 download finished/],
    ['files that came side by side', [download(9), download(9)], /^ok: 2 downloads finished, 200 MiB at 200 MiB\/s/],
    ['files with a pause between', [download(90), download(9)], /200 MiB at 100 MiB\/s.*none was resumed/],
    [
      'a resumed one',
      [download(9, { resumes: 2, resumableBy: 'range' })],
      /1 was resumed; resuming is by range.*STREAMS/,
    ],
    ['streams', [download(9, { resumableBy: 'range', connections: 8 })], /streams used up to 8 connections/],
    ['no ranges', [download(9, { resumableBy: 'reading again' })], /by reading again.*cannot serve streams/],
    ['a line of 0.4', [download(9)], /the next download of 64 MiB or more will show/],
    [
      'a stray 404',
      [request(9, missing)],
      /^skipped: .*\?id=macos-15&tag=v3\): the registry answered 404: no such template/,
    ],
    ['a client that left', [download(9, { outcome: 'aborted' })], /^warning: .*no finished.*client left after 100 MiB/],
    ['a failure of 0.2', [download(9, { outcome: 'failed', error: 'broken' })], /^warning: .*\): broken/],
    ['a failure beside a file that finished', [request(9, missing), download(8.5)], /^warning: 1 download finished/],
    ['a failure, and then a pull', [request(90, { status: 500 }), download(9)], /^ok: .*1 request failed/],
    ['a failure of days ago', [request(DAYS_AGO, { status: 500 })], /^skipped: .*1 request failed, the last 3d ago/],
    ['a push that asks what exists', [request(11, missing), upload(9)], /^skipped: [^;]*$/],
    ['a 404 just after a push', [upload(11), request(9, missing)], /^skipped: .*answered 404/],
    ['a stray 500', [request(9, { status: 500 })], /^warning: .*answered 500/],
    [
      'downloads from two registries',
      [download(9, { resumableBy: 'range' }), download(8, { resumableBy: 'reading again', upstream: 'http://b' })],
      /at http:..registry:8089, resuming is by range.*; at http:..b, resuming is by reading again/,
    ],
    [
      'ranges that were not served days ago',
      [download(DAYS_AGO, { oneConnectionBecause: 'no ranges' }), download(9, { resumableBy: 'range' })],
      /resuming is by range/,
    ],
    [
      'no word since then',
      [download(DAYS_AGO, { oneConnectionBecause: 'no ranges', resumableBy: 'range' })],
      /cannot serve streams/,
    ],
    ['a HEAD that finds nothing', [request(9, { ...missing, method: 'HEAD' })], /^skipped: [^;]*$/],
  ])('after %s', (_, lines, expected) => expect(told('pulls', lines)).toMatch(expected));

  const ENOUGH = /only GET and HEAD, so `pull` access is enough/;

  test.each([
    ['alone', [request(11, { method: 'HEAD' }), download(9)], ENOUGH],
    [
      'beside a log and a deletion',
      [post(11, { path: '/log' }), download(9), request(8, { method: 'DELETE' })],
      ENOUGH,
    ],
    ['long before a push', [download(900), post(11), upload(9)], ENOUGH],
    ['that begins with a POST', [post(11), download(9)], /also used POST \/registry\/pull, which `pull` access would/],
    ['that is a POST', [download(11, { method: 'POST' }), upload(9)], /also used POST/],
    [
      'whose POST was refused',
      [download(11), refusal(9, { method: 'POST', path: '/registry/pull' })],
      /refused POST \/registry\/pull during them, so `pull` access may not be enough/,
    ],
    ['long after a refusal', [refusal(900), download(9)], ENOUGH],
    ['beside a refused log', [download(11), refusal(9, { method: 'POST', path: '/log' })], ENOUGH],
    ['beside a push', [download(13), post(11), upload(9)], /a pull by itself will show/],
  ])('says what access a pull needs: one %s', (_, lines, expected) => expect(told('pulls', lines)).toMatch(expected));

  const promise = (resumableBy) => ({ resumableBy });

  test.each([
    [true, []],
    [true, [{}]],
    [true, [promise('range')]],
    [false, [promise('reading again'), {}]],
    [true, [promise('reading again'), promise('range')]],
    [true, [{ ...promise('reading again'), upstream: 'http://another' }]],
    [false, [{ oneConnectionBecause: 'no validator' }]],
    [false, [{ oneConnectionBecause: 'no ranges' }, promise('range')]],
    [true, [{ oneConnectionBecause: 'no ranges' }, { ...promise('range'), connections: 4 }]],
  ])('whether streams may be served is %s after %j', (expected, downloads) => {
    const { requests } = trafficIn(downloads.map((fields) => download(9, fields)));
    expect(mayServeStreams(requests, REGISTRY)).toBe(expected);
  });
});

test.each([
  ['a pull', [post(11, { status: 500 }), download(9)], /^skipped: the log shows no finished upload of a layer$/],
  ["a node's logs", [upload(9, { method: 'POST', path: '/log' })], /^skipped/],
  ['an upload', [upload(9)], /^ok: 1 upload finished, 50 MiB at 50 MiB\/s/],
  ['an upload that was forbidden', [upload(9, { status: 403, bytesIn: 0 })], /^warning: .*no finished.*answered 403/],
  ['a last step that failed', [upload(11), post(9, { status: 500 })], /^warning: 1 upload finished.*answered 500/],
  ['a second try', [upload(11, { outcome: 'aborted' }), upload(9)], /^ok: 1 upload finished.*1 request failed/],
])('pushes, after %s', (_, lines, expected) => expect(told('pushes', lines)).toMatch(expected));

describe('refusals', () => {
  test('go by account and route, and name the template and the setting', () => {
    const lines = [
      refusal(50, { account: 'ci', path: '/registry/layers/a' }),
      refusal(40, { account: 'guest', path: '/registry/layers/a' }),
      refusal(30, { account: 'ci', path: '/registry/layers/b', query: { id: 'macos-15' } }),
    ];
    expect(told('refusals', lines).split('\n')).toEqual([
      expect.stringMatching(
        /^warning: PUT \S+\/b\?id=macos-15 from account ci .* => to allow it, raise ANKA_PROXY_REG/,
      ),
      expect.stringMatching(/^warning: PUT \S+\/a from account guest .*not allowed with pull access/),
    ]);
  });

  const STRANGER = 'refused: this client is not allowed; add it to ANKA_PROXY_ALLOW_CLIENTS';
  const BY_NAME = 'refused: this Host is not allowed; add it to ANKA_PROXY_ALLOW_HOSTS';

  test.each([
    ['of days ago', [refusal(DAYS_AGO)], /^ok: .*3d ago/],
    ['that is only counted', [refusal(9, {}, `repeated 4 times: ${STRANGER}`)], /^warning: .*ALLOW_CLIENTS/],
    ['that has been allowed', [refusal(90), upload(9)], /^ok: .*let through since$/],
    ['that was allowed before', [upload(90), refusal(9)], /^warning/],
    ['that only another account may make', [refusal(90, { account: 'ci' }), upload(9, { account: 'a' })], /^warning/],
    [
      'of another machine',
      [refusal(90, { client: '::ffff:10.0.0.5' }, STRANGER), upload(9)],
      /^warning.*from 10.0.0.5/,
    ],
    ['of a Host', [refusal(90, { host: 'mac-1' }, BY_NAME), upload(9)], /^warning.*Host mac-1/],
    ['of a monitor', [refusal(9, { listener: 'ops' }, STRANGER)], /^warning/],
    ["of a browser's guess", [refusal(9, { listener: 'ops' }, 'refused: no such route; try /livez')], /^$/],
    ['with no route', [refusal(9, { method: undefined }, 'refused: not HTTP; use http://')], /a request .*=> use http/],
  ])('one %s', (_, lines, expected) => expect(told('refusals', lines)).toMatch(expected));

  test('are bounded', () => {
    const lines = Array.from({ length: 50 }, (_, index) => refusal(9, { account: `user${index}` }));
    expect(told('refusals', lines).split('\n').slice(10)).toEqual([expect.stringContaining('and 40 more')]);
  });
});

test('a log level that hides requests is named, and refusals still show', () => {
  const lines = [download(9, { level: 'warn', status: 500 }), refusal(9)];
  expect(told('pulls', lines, 'warn')).toMatch(/^skipped: the log level is warn.*ANKA_PROXY_LOG_LEVEL/);
  expect(told('pushes', lines, null)).toMatch(/^skipped: the log holds only warnings.*ANKA_PROXY_LOG_LEVEL/);
  expect(told('pulls', lines, 'debug')).toMatch(/^warning/);
  expect(told('refusals', lines, 'warn')).toMatch(/^warning/);
});

test('no field of any type makes a finding fail, name a server or print nonsense', () => {
  const whole = { resumableBy: 'range', resumes: 1, connections: 2, query: { id: 'a' }, account: 'ci', reason: 'why' };
  const damaged = [download(9, whole), upload(9, { ...whole, status: 500 }), refusal(9, whole)].flatMap((text) => {
    const entry = JSON.parse(text);
    const values = [undefined, null, -1, 'text', [], { toString: 1 }];
    return Object.keys(entry).flatMap((name) => values.map((value) => JSON.stringify({ ...entry, [name]: value })));
  });
  for (const text of [...damaged, 'null', '[]', '\0\0\0', download(9).slice(0, 60)]) {
    const traffic = trafficIn([text]);
    const findings = checkTraffic(traffic, undefined, 'info');
    expect(findings.filter(({ result, subject }) => result === 'failed' || subject)).toEqual([]);
    expect(JSON.stringify(findings) + tableOfKinds(traffic), text).not.toMatch(/NaN|undefined|Infinity|object/);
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
    const path = tempFile(`${download(90)}\n${'x'.repeat(TAIL_BYTES)}\n${upload(9)}\n`);
    expect(readTraffic(path).requests.map(({ method }) => method)).toEqual(['PUT']);
  });

  test('says why there is none', () => {
    const folder = tempFolder();
    writeFileSync(join(folder, 'file'), '');
    expect(readTraffic(undefined).whyUnknown).toContain('ANKA_PROXY_LOG_FILE');
    expect(readTraffic(join(folder, 'file', 'log')).whyUnknown).toContain('cannot be read (ENOTDIR)');
    expect(readTraffic(join(folder, 'not yet'))).toMatchObject({ requests: [], hasOnlyWarnings: false });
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
    const traffic = trafficIn([
      request(9, { ...named, path: '/registry/vm' }),
      download(8, { ...named, path: '/registry/layers/apollo', resumableBy: 'range' }),
      request(7, { path: '/registry/layers/gemini', status: 404, resumableBy: 'gemini' }),
      request(6, { method: 'gemini' }),
      refusal(5, named),
    ]);
    expect(tableOfKinds(traffic).split('\n')).toEqual([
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
    const lines = tableOfKinds(trafficIn([...rare, download(8), download(7)])).split('\n');
    expect(lines.slice(30)).toEqual([expect.stringContaining('/registry/file'), 'and 11 rarer kinds']);
  });
});
