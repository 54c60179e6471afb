// Drives hypercore 9 for the interop tests: node run.js COMMAND FOLDER [ARGUMENTS]
const { createHash } = require('crypto')
const { promisify } = require('util')
const hypercore = require('hypercore')

const call = (feed, method, ...args) => promisify(feed[method]).call(feed, ...args)

async function open (...args) {
  const feed = hypercore(...args)
  await call(feed, 'ready')
  return feed
}

function held (feed) {
  return Array.from({ length: feed.length }, (_, index) => index).filter(index => feed.has(index))
}

async function digest (feed, indexes) {
  const hash = createHash('sha256')
  for (let at = 0; at < indexes.length; at += 1000) {
    const reads = indexes.slice(at, at + 1000).map(index => call(feed, 'get', index, { wait: false }))
    for (const block of await Promise.all(reads)) hash.update(block)
  }
  return hash.digest('hex')
}

async function fetch (from, folder, indexes) {
  const copy = await open(folder, from.key, { sparse: true })
  const stream = from.replicate(true, { live: true })
  stream.pipe(copy.replicate(false, { live: true })).pipe(stream)
  await Promise.all(indexes.map(index => call(copy, 'get', index)))
  return copy
}

const commands = {
  // Opens, reads and audits a folder, then clones at most `sample` of its blocks from it.
  async check (folder, cloneFolder, sample) {
    const feed = await open(folder, { sparse: true })
    const indexes = held(feed)
    const step = Math.ceil(indexes.length / Number(sample))
    const chosen = indexes.filter((_, at) => at % step === 0 || at === indexes.length - 1)
    const clone = await fetch(feed, cloneFolder, chosen)
    return {
      length: feed.length,
      have: indexes.length,
      digest: await digest(feed, indexes),
      audit: await call(feed, 'audit'),
      cloned: await digest(clone, chosen) === await digest(feed, chosen)
    }
  },

  async append (folder, ...values) {
    const feed = await open(folder)
    for (const value of values) await call(feed, 'append', value)
    await call(feed, 'close')
    return { key: feed.key.toString('hex'), length: feed.length }
  }
}

const [command, ...args] = process.argv.slice(2)
commands[command](...args).then(result => {
  process.stdout.write(JSON.stringify(result), () => process.exit(0))
})
