// The whole procedure of docs/keys.md, with real processes: enroll, put the file in the store, watch, delete the old id.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { KiB } from '../../src/shared/limits.ts';
import { cli, serve } from '../support/command.js';
import { seedLayer, send, sha256 } from '../support/http.js';
import { startStore } from '../support/key-store.js';
import { ID, startController, startRegistry, tempFolder, until } from '../support/world.js';

const NODES = 20;
const rootToken = 'the-root-token';
const PATIENCE_MS = 120_000;
/** The servers and all clients share this process. With more traffic, the servers would be slow to answer a handshake. */
const PAUSE_MS = 500;

async function startFleet(refresh) {
  const [registry, controller] = [await startRegistry({ rootToken }), await startController({ rootToken })];
  controller.pollMs = 300;
  const store = startStore();
  const urls = { ANKA_PROXY_REGISTRY_URL: registry.url, ANKA_PROXY_CONTROLLER_URL: controller.url };
  const nodes = [];
  while (nodes.length < NODES) nodes.push(await serve({ ...urls, ...store.settings, ANKA_PROXY_KEY_REFRESH: refresh }));

  return {
    registry,
    controller,
    store,
    nodes,
    async rotateTo(id) {
      const out = `${tempFolder()}/key.pem`;
      const servers = ['--registry', registry.url, '--controller', controller.url];
      const enroll = ['enroll', ...servers, '--id', id, '--ttl', '90d', '--out', out];
      expect(await cli(enroll, { ANKA_ROOT_TOKEN: rootToken })).toMatchObject({ code: 0 });
      store.write(readFileSync(out));
    },
    async deleteKey(id) {
      const headers = { Authorization: `Basic ${btoa(`root:${rootToken}`)}` };
      for (const url of [`${registry.url}/v1/apikey`, `${controller.url}/api/v1/apikey`])
        expect((await send(url, { method: 'DELETE', headers, body: JSON.stringify({ id }) })).status).toBe(200);
    },
    /** One for each node and server, as Prometheus would see them. */
    async keyIds() {
      const scrapes = await Promise.all(nodes.map(({ ops }) => send(`${ops}/metrics`)));
      return scrapes.flatMap(({ text }) => text.match(/(?<=^anka_proxy_key_info\{.*key_id=")[^"]*/gm));
    },
  };
}

/** Each node pulls and polls until `stop`, and the controller keeps getting tasks. */
async function startTraffic({ registry, controller, nodes }) {
  const layer = await seedLayer(registry, 32 * KiB);
  const failures = [];
  const tasks = [];
  const counts = [];
  let isRunning = true;

  const pull = async (node) => {
    const { status, bytes } = await send(node.registry + layer.path);
    if (status !== 200 || (await sha256([bytes])) !== layer.hash)
      throw new Error(`pull: ${status} ${bytes.subarray(0, 300)}`);
    controller.enqueue();
  };
  const poll = async (node) => {
    const { status, text, json } = await send(`${node.queue}/queue/v1/cmd/task`);
    if (status !== 200) throw new Error(`poll: ${status} ${text}`);
    if (json.body) tasks.push(json.body.id);
  };
  const repeat = async (request) => {
    const index = counts.push(0) - 1;
    while (isRunning) {
      await request().catch(({ message }) => failures.push(message));
      counts[index]++;
      await sleep(PAUSE_MS);
    }
  };
  const loops = nodes.flatMap((node) => [repeat(() => pull(node)), repeat(() => poll(node))]);

  return {
    /** Resolves once every node has made several more pulls and polls. */
    goesOn() {
      const before = [...counts];
      return until(() => counts.every((count, index) => count >= before[index] + 3), PATIENCE_MS);
    },
    async stop() {
      isRunning = false;
      await Promise.all(loops);
      return { failures, tasks };
    },
  };
}

async function expectNothingLost(fleet, traffic) {
  await traffic.goesOn();
  const { failures, tasks } = await traffic.stop();
  expect(failures).toEqual([]);
  expect(tasks.toSorted()).toEqual(fleet.controller.reserved.map(({ id }) => id).toSorted());
  expect(await fleet.keyIds()).toEqual(Array(2 * NODES).fill('fleet-2'));
  for (const { ops, child } of fleet.nodes)
    expect((await send(`${ops}/health`)).json).toMatchObject({ ready: true, pid: child.pid, reloads: 0 });
}

test('20 nodes follow their store through its outage and a rotation, with no failed request', async () => {
  const fleet = await startFleet('3s');
  const traffic = await startTraffic(fleet);
  await traffic.goesOn();
  expect(await fleet.keyIds()).toEqual(Array(2 * NODES).fill(ID));

  fleet.store.goDown();
  for (const { ops } of fleet.nodes)
    await until(async () => /^anka_proxy_key_command_failing 1/m.test((await send(`${ops}/metrics`)).text));

  await fleet.rotateTo('fleet-2');
  await until(async () => !(await fleet.keyIds()).includes(ID), PATIENCE_MS);
  await fleet.deleteKey(ID);
  await expectNothingLost(fleet, traffic);
});

test('they lose no request either if the old id is deleted before any has asked the store', async () => {
  const fleet = await startFleet('never');
  const traffic = await startTraffic(fleet);
  await fleet.rotateTo('fleet-2');
  await traffic.goesOn();
  await fleet.deleteKey(ID);
  await expectNothingLost(fleet, traffic);
  expect(fleet.store.runs()).toBe(2 * NODES);
});
