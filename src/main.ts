#!/usr/bin/env node
// The build makes a bundle of each import, so the daemon loads none of the commands that manage it.
const program = process.argv[2] === 'serve' ? import('./daemon/serve.ts') : import('./cli.ts');
void program.then(({ main }) => main());
