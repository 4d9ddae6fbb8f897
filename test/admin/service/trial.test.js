// What would not work is refused before anything changes.
import { readdirSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { deadUrl, disturbances, editSettings, failsWith } from '../../support/service.js';
import { installed, prepare, release } from '../../support/simulated-mac.js';
import { ID, KEY, NO_GRACE, newKey, pem, startController, startRegistry, tempFile } from '../../support/world.js';

function withoutListing({ auth }) {
  auth.groups.set('pullers', ['pull_vm']);
  auth.addKey(ID, KEY, ['pullers']);
}

describe('try first', () => {
  test.each([
    ['URL', async () => `ANKA_PROXY_REGISTRY_URL=${await deadUrl()}`],
    ['key id', async () => 'ANKA_API_KEY_ID=nobody'],
    ['egress proxy', async () => `ANKA_PROXY_EGRESS_PROXY=${await deadUrl()}`],
  ])('a placed file with a wrong %s is refused by every command, which says where it still is', async (_, mistake) => {
    const { run, install, launchd, layout, list } = await installed();
    editSettings(layout, `${await mistake()}`);
    const refused = failsWith(/nothing was changed.*settings.env still holds/);
    expect(await install()).toMatchObject(refused);
    expect(await install([], {}, release())).toMatchObject(refused);
    expect(await run(['restart'])).toMatchObject(refused);
    expect(await run(['reload'])).toMatchObject(refused);
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).toMatchObject(refused);
    expect(disturbances(launchd)).toEqual([]);
    expect(await list()).toBe(200);
  });

  test('an address that this machine does not have is refused, also with a port that the service holds', async () => {
    const { run, ports, launchd } = await installed(['--set', 'ANKA_PROXY_ALLOW_CLIENTS=127.0.0.0/8']);
    const moved = `ANKA_PROXY_OPS_LISTEN=192.0.2.1:${new URL(ports.ops).port}`;
    expect(await run(['config', 'set', moved])).toMatchObject(failsWith(/nothing was changed.*not available/));
    expect(disturbances(launchd)).toEqual([]);
  });

  test('a key that was replaced under its old name is tried too', async () => {
    const { run, layout, list } = await installed();
    writeFileSync(join(layout.privateDir, 'key.pem'), pem(newKey()));
    expect(await run(['restart'])).toMatchObject(failsWith(/nothing was changed.*does not match id/));
    expect(await list()).toBe(200);
  });

  test('a controller is refused as the registry, and a registry as the controller', async () => {
    const { registry, run, list } = await installed();
    const controller = await startController();
    const set = (assignment) => run(['config', 'set', assignment]);
    expect(await set(`ANKA_PROXY_REGISTRY_URL=${controller.url}`)).toMatchObject(failsWith(/not a registry/));
    expect(await set(`ANKA_PROXY_CONTROLLER_URL=${registry.url}`)).toMatchObject(failsWith(/not a controller/));
    expect(await list()).toBe(200);
  });

  test('a controller without a status route, as on a port for the queue alone, is accepted', async () => {
    const { run } = await installed();
    const controller = await startController();
    controller.inject(/api\/v1/, (_, response) => response.writeHead(404).end('404 page not found'));
    expect((await run(['config', 'set', `ANKA_PROXY_CONTROLLER_URL=${controller.url}`])).code).toBe(0);
  });

  test('a first installation with a wrong key writes nothing, and its dry run fails too', async () => {
    const { firstInstall, HOME } = await prepare();
    const flags = ['--key-file', tempFile(pem(newKey()))];
    expect(await firstInstall([...flags, '--dry-run'])).toMatchObject(failsWith(/does not match id/));
    expect(await firstInstall(flags)).toMatchObject(failsWith(/does not match id/));
    expect(readdirSync(HOME)).toEqual([]);
  });

  test('a key that may not list is refused when it is new, but stops no upgrade of a node that has it', async () => {
    const { registry, run, install, firstInstall } = await prepare();
    withoutListing(registry);
    expect(await firstInstall()).toMatchObject(failsWith(/list_vms/));
    registry.auth.addKey(ID, KEY);
    await firstInstall();
    withoutListing(registry);
    expect(await install([], {}, release())).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('may not list'),
    });
    await run(['stop']);
    expect((await run(['start'])).code).toBe(0);
  });

  test('a replica that is down, or that refuses the key already, blocks no upgrade and no start', async () => {
    const { registry, firstInstall, install, run } = await prepare();
    const refusing = await startRegistry();
    const down = await startRegistry();
    const urls = [registry, refusing, down].map(({ url }) => url).join();
    await firstInstall(['--registry', urls]);
    refusing.auth.keys.clear();
    await down.stop();
    expect((await install([], {}, release())).code).toBe(0);
    await run(['stop']);
    expect((await run(['start'])).code).toBe(0);
  });

  test.each([
    ['is down', (registry) => registry.stop()],
    ["has a gateway's page in its place", (registry) => registry.inject(/./, answer(404))],
  ])('an upgrade is refused while every server %s, whether or not the service runs', async (_, outage) => {
    const { registry, install, run, layout } = await installed();
    const program = readlinkSync(layout.program);
    await outage(registry);
    const refused = failsWith(/nothing was changed, as the trial of this version has failed/);
    expect(await install([], {}, release())).toMatchObject(refused);
    await run(['stop']);
    expect(await install([], {}, release())).toMatchObject(refused);
    expect(readlinkSync(layout.program)).toBe(program);
  });

  test('a version that --no-start has left is not restarted into during an outage', async () => {
    const { registry, install, run } = await installed();
    await registry.stop();
    await install(['--no-start'], {}, release());
    expect(await run(['restart'])).toMatchObject(failsWith(/nothing was changed, as the trial of this version/));
  });

  test('an outage of the controller alone, which the service has not noticed, blocks no upgrade', async () => {
    const controller = await startController();
    const { install } = await installed(['--controller', controller.url]);
    controller.inject(/./, answer(503));
    const warning = expect.stringContaining("this version's login could not be proven at the controller");
    expect(await install([], {}, release())).toMatchObject({ code: 0, stderr: warning });
  });

  test('an outage that has ended unnoticed does not let a broken login in', async () => {
    const { registry, run, list } = await installed([], NO_GRACE);
    await registry.stop();
    await list();
    await registry.start();
    const broken = `ANKA_PROXY_EGRESS_PROXY=${await deadUrl()}`;
    expect(await run(['config', 'set', broken])).toMatchObject(failsWith(/nothing was changed/));
  });

  test('a new key has to work at every server in use, and at one of each kind', async () => {
    const [replica, controller] = [await startRegistry(), await startController()];
    const { registry, firstInstall, run } = await prepare();
    await firstInstall(['--registry', `${registry.url},${replica.url}`, '--controller', controller.url]);
    const useNext = () => run(['config', 'set', 'ANKA_API_KEY_ID=next']);
    registry.auth.addKey('next', KEY);
    controller.auth.addKey('next', KEY);
    expect(await useNext()).toMatchObject(failsWith(/nothing was changed.*refused id next/));
    replica.auth.addKey('next', KEY);
    await controller.stop();
    expect(await useNext()).toMatchObject(failsWith(/nothing was changed.*refused the connection/));
    await controller.start();
    await replica.stop();
    expect((await useNext()).code).toBe(0);
    // The replica has not taken the new key yet, but that key is no longer new.
    expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).code).toBe(0);
    expect((await run(['restart'])).code).toBe(0);
  });

  test('a restart is refused while the key command fails, but another change is not', async () => {
    const { run, list } = await installed();
    const store = tempFile(pem(KEY));
    await run(['config', 'set', `ANKA_API_KEY_COMMAND=cat ${store}`]);
    rmSync(store);
    expect(await run(['restart'])).toMatchObject(failsWith(/nothing was changed.*exited with status 1/));
    expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).code).toBe(0);
    expect(await list()).toBe(200);
  });
});
