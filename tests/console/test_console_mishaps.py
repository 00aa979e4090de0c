"""The console tells the truth after mistakes, lost answers and other clients' changes."""

import re

import pytest
from browsing import choose, open_instance
from harness import PASSWORD, ok, until

pytestmark = pytest.mark.slow


def lose_answer(console, url):
    """The next request to that address is carried out, and the page gets nothing."""
    console.refusals = {"net::ERR_FAILED"}
    console.page.route(re.compile(url), lambda route: (route.fetch(), route.abort()), times=1)


def test_drafts_belong_to_the_account_however_it_signed_in(site, open_console):
    console = open_console(site.url, site.token())
    console.refusals = {401}

    def expire():
        """Gives the tab a token that has run out, since signing in with a brief one would race with its end."""
        token = site.token(ttl=1)
        headers = {"Authorization": f"Bearer {token}"}
        until(lambda: "expired" in site.http.get("/aifu/v1/account", headers=headers).text)
        console.page.evaluate("async (token) => (await import('/console/session.js')).remember({ token })", token)
        console.send("Run once")
        console.is_at("Sign in")

    console.visit("chat", "Parrot")
    console.send(Message="private")
    console.sees("Done")
    console.visit("workflows", "shout")
    console.field("text").fill("private")
    expire()
    console.send("Sign in", Password=PASSWORD)
    console.expect(console.field("text")).to_have_value("private")
    console.sees("first", console.page.locator(".account"))
    expire()
    console.paste_token(site.token("second"))
    console.sees("second", console.page.locator(".account"))
    console.expect(console.field("text")).to_have_value("")
    assert "private" not in console.page.evaluate("JSON.stringify({...sessionStorage})")


def test_each_fault_is_shown_at_its_field_whoever_finds_it(site, console):
    console.refusals = {422}
    ok(
        site.upload(
            "renamed",
            "A -> survey.big",
            "B -> survey.share",
            "C -> survey.sure",
            "D -> survey.order",
            "survey.Seen -> E",
        )
    )
    console.visit("workflows", "renamed")
    console.send("Run once", A="abc", B="1,5", number="1", town="B52")
    console.expect(console.field("A")).to_have_accessible_description(re.compile("whole number"))
    console.expect(console.field("B")).to_have_accessible_description(re.compile("no commas"))
    console.expect(console.field("A")).to_be_in_viewport()
    console.send("Run once", A="1", B="1.5")
    console.expect(console.field("town")).to_have_accessible_description(re.compile("pattern"))
    console.sees("D: It is not valid", console.result("Run 1"))

    ok(site.upload("wider", "A -> tune.small", "tune.Output -> B"))
    description = site.http.get("/aifu/v1/workflows/wider").json()
    description["ExternalPorts"][0] |= {"DataType": "int64"}
    ok(site.http.post(f"{site.controller()}/Upload", json={"name": "wider", "description": description}))
    console.visit("workflows", "wider")
    console.is_at("wider")
    console.send("Run once", A="300")
    console.expect(console.field("A")).to_have_accessible_description(re.compile("does not fit the module"))


def test_exchanges_sent_in_a_pause_wait_on_the_server_and_outlast_a_reload(site, console):
    console.refusals = {410}
    instance = site.instance("Tally")
    open_instance(console, instance)
    console.button("Pause").click()
    console.sees("waits until you resume")
    for number, amount in ((1, "3"), (2, "4")):
        console.send(amount=amount)
        console.sees("Waiting", console.result(f"Exchange {number}"))
    console.sees(re.compile(r"amount\s+in\s+2"), console.region("Queues"))
    console.expect(console.button("Submit as a job")).to_have_count(0)
    ok(instance.send("amount", 10))
    console.page.reload()
    console.button("Resume").click()
    console.sees("3", console.output("Total"))
    console.sees("7", console.output("Total", "Exchange 2"))
    assert instance.receive("Total") == 17, "another client's output stays"


def test_a_status_from_before_an_exchange_was_queued_says_nothing_about_it(site, console):
    instance, held = site.instance("Tally"), []
    ok(instance.get("/Pause"))
    open_instance(console, instance)

    def request(number):
        until(lambda: console.page.evaluate("true") and len(held) >= number)  # evaluating lets Playwright's events in
        route, answer = held[number - 1]
        return lambda: route.fulfill(response=answer)

    console.page.route(site.url + instance.path, lambda route: held.append((route, route.fetch())), times=4)
    early_poll = request(1)
    console.send(amount="3")
    request(2)()
    after_sending = request(3)
    early_poll()
    next_poll = request(4)
    assert "Waiting" in console.result().inner_text()
    after_sending()
    next_poll()


def test_queued_exchanges_show_their_streams_and_failures_and_say_when_another_client_took_them(site, console):
    console.refusals = {410, 500}
    instance = site.instance("words")
    open_instance(console, instance)
    console.button("Pause").click()
    console.sees("waits until you resume")
    for number, text in enumerate(("taken", "a b", "c snap"), 1):
        console.send(text=text)
        console.sees("Waiting", console.result(f"Exchange {number}"))
    console.visit("upload")
    console.is_at("Upload a workflow")
    ok(instance.get("/Resume"))
    assert instance.receive("Word") == "taken"
    ok(instance.read("Word"), 204)
    console.page.go_back()
    console.sees("were taken from the queue", console.result())
    console.expect(console.output("Word", "Exchange 2").locator(".value")).to_have_text(["a", "b"])
    console.sees("Module 'words' failed", console.result("Exchange 3"))
    assert instance.status()["queues"]["outputs"] == {"Word": 0}


def test_a_double_click_or_a_lost_answer_has_one_effect(site, console):
    console.start("Tally")
    console.field("amount").fill("1")
    console.button("Send").dblclick(delay=100)
    console.sees("Done", console.result())
    console.send(amount="10")
    console.expect(console.output("Total", "Exchange 2")).to_have_text("11")

    lose_answer(console, "/Exchange")
    console.send(amount="100")
    console.sees("No answer came", console.result("Exchange 3"))
    console.page.reload()
    console.send(amount="100")
    console.expect(console.output("Total")).to_have_text("111")
    console.send()
    console.expect(console.output("Total", "Exchange 2")).to_have_text("211")

    def submit():
        console.page.get_by_text("Label the job").click()
        console.send("Submit as a job", text="a", Label="only once")

    console.visit("workflows", "strip")
    lose_answer(console, r"/jobs\?")
    submit()
    console.sees("The server is back")
    console.page.reload()
    submit()
    console.sees("only once", console.region("Job"))
    assert len(site.http.get("/aifu/v1/jobs", params={"label": "only once"}).json()["jobs"]) == 1


def test_a_chats_message_that_is_repeated_after_a_reload_is_heard_once(console):
    console.visit("chat", "Parrot")
    lose_answer(console, "/run/")
    console.send(Message="a")
    console.sees("No answer came")
    console.page.reload()
    console.sees("No reply came.")
    console.send(Message="a")
    console.sees("Done")
    console.send(Message="b")
    console.expect(console.page.locator(".reply")).to_have_text(["a", "ab"])


def test_a_double_click_or_a_lost_answer_makes_one_revision(site, console):
    def revisions():
        return len(site.http.get("/aifu/v1/workflows/single/revisions").json()["revisions"])

    def keep_what_arrived(revision):
        console.sees(f"seems to have arrived as revision {revision}", console.page.get_by_role("dialog"))
        console.confirm("Keep it")
        console.sees(f"Revision {revision}")
        assert revisions() == revision

    def fill(module):
        console.field("Name").fill("single")
        console.field("Description").fill(f'channels = ["A -> {module}.text", "{module}.Output -> B"]')

    fill("strip")
    console.button("Upload").dblclick(delay=100)
    console.is_at("single")
    assert revisions() == 1

    console.visit("upload")
    fill("page")
    lose_answer(console, "/Upload")
    console.send("Upload")
    console.confirm("Replace")
    console.sees("The server is back")
    console.page.reload()
    fill("page")
    console.send("Upload")
    keep_what_arrived(2)

    lose_answer(console, "/restore")
    console.button("Restore").click()
    console.confirm("Restore")
    console.sees("The server is back")
    console.button("Restore").click()
    keep_what_arrived(3)


def test_an_uploads_name_follows_its_file_and_nothing_is_replaced_unasked(site, console):
    console.refusals = {422}
    ok(site.upload("two", "A -> strip.text", "strip.Output -> B"))
    choose(console.field("File"), b'channels = [\n"strip.No -> B",\n"A -> shuot.text"]', "one.toml")
    console.expect(console.field("Name")).to_have_value("one")
    console.send("Upload")
    console.expect(console.page.get_by_role("alert").get_by_role("button").last).to_have_text("Go to line 3")
    console.expect(console.page.get_by_role("alert")).to_be_in_viewport()
    console.expect(console.page.locator(".numbers mark")).to_have_text(["2", "3"])
    choose(console.field("File"), b'channels = ["A -> shout.text", "shout.Loud -> B"]', "two.toml")
    console.expect(console.field("Name")).to_have_value("two")
    console.send("Upload")
    console.confirm("Keep it")
    assert len(site.http.get("/aifu/v1/workflows/two/revisions").json()["revisions"]) == 1
    console.send("Upload")
    console.confirm("Replace")
    console.sees("Revision 2")
    console.button("Restore").click()
    console.confirm("Restore")
    console.sees("Revision 3")
    assert site.run("two", A=" a").json()["outputs"] == {"B": "a"}


def test_an_old_job_keeps_its_types_and_a_broken_upload_can_be_removed(site, console):
    ok(site.upload("inner", "A -> strip.text", "strip.Output -> B"))
    ok(site.upload("outer", "A -> inner.A", "inner.B -> B"))
    job = site.http.post("/aifu/v1/jobs", json={"workflow": "inner", "inputs": {"A": "text"}}).json()["id"]
    ok(site.upload("inner", "Z -> same.data", "same.Output -> B"))
    console.visit("jobs", job)
    console.expect(console.region("Result").locator(".value")).to_have_text("text")
    console.visit("workflows")
    console.region("Uploads that no longer link").get_by_role("link", name="outer").click()
    console.button("Remove upload").click()
    console.confirm("Remove")
    console.is_at("Workflows")
    assert site.http.get("/aifu/v1/workflows").json()["broken"] == []


def test_what_another_client_deletes_loses_its_badge_and_buttons(site, console):
    console.refusals = {404}
    instance = site.instance("strip")
    open_instance(console, instance)
    ok(site.http.delete(f"/MPAI/AIFU/Controller/{instance.status()['controller']}"))
    console.sees("Deleted")
    console.expect(console.page.locator("main").get_by_role("button")).to_have_count(0)
    job = site.http.post("/aifu/v1/jobs", json={"workflow": "object_to", "inputs": {"text": "no"}}).json()["id"]
    console.visit("jobs", job)
    console.sees("Failed")
    assert "%" not in console.region("Job").inner_text()
    ok(site.http.delete(f"/aifu/v1/jobs/{job}"))
    console.sees("Deleted")
    console.expect(console.page.locator("main").get_by_role("button")).to_have_count(0)


def test_a_crash_drops_a_streams_items_and_the_page_recovers(own_server, open_console, site, tmp_path):
    server = own_server(files={"store/shown.py": (site.home / "store/shown.py").read_text()})
    console = open_console(server.url, server.token())
    console.start("two_steps")
    console.send(gate=str(tmp_path / "gate"))
    console.sees("before", console.output("Step"))
    server.kill()
    console.sees("cannot be reached")
    console.sees("Unknown")
    console.expect(console.output("Step")).to_have_count(0)
    server.start()
    console.sees("Active")
    console.expect(console.page.locator("main")).not_to_contain_text("cannot be reached")
    console.sees("since the server loaded", console.region("Modules"))
    console.complaints = [each for each in console.complaints if "net::ERR_" not in each]


def test_back_keeps_the_search_the_filter_and_the_result_and_polls_keep_rows(site, console):
    console.visit("workflows")
    console.field("Search workflows").fill("count")
    console.visit("Workflows", "COUNT-TO")
    console.send("Run once", last="400")
    console.expect(console.output("Number", "Run 1").get_by_text("400")).to_be_in_viewport()
    console.page.go_back()
    console.expect(console.field("Search workflows")).to_have_value("count")
    console.page.go_forward()
    console.sees("Done", console.result("Run 1"))

    job = {"workflow": "strip", "inputs": {"text": "a"}, "label": "kept"}
    ok(site.http.post("/aifu/v1/jobs", json=job), 202)
    console.visit("jobs")
    console.field("Label").fill("kept")
    links = console.page.get_by_role("table").get_by_role("link")
    console.expect(links).to_have_count(1)
    first = links.element_handle()
    ok(site.http.post("/aifu/v1/jobs", json=job), 202)
    until(lambda: links.count() == 2)
    first.click()
    console.sees("A job of")
    console.page.go_back()
    console.expect(console.field("Label")).to_have_value("kept")
