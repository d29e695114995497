"""`init --from` on exports of orders, and on logs whose files differ."""

import pytest

from tests.cli.test_init_from import CLICKS, DAY_1, DAY_2, ORDERS, RIGHT, draft, ga4, lines, revenue


def table(header, *rows):
    return f"time,{header}\n" + "".join(f"{DAY_2},{row}\n" for row in rows)


SHAPES = {
    "statuses": table("uid,total,Order Status", "u1,10,wc-completed", "u2,20,", "u1,7,wc-failed", "u2,9,Cancelled"),
    "a flag": table("uid,total,paid", "u1,10,true", "u2,20,true", "u2,9,false"),
    "a cancelled order's lines": table(
        "order_id,uid,total,cancelled_at", "a,u1,10,", "a,u1,,", "b,u2,20,", f"c,u2,9,{DAY_2}", "c,u2,,"
    ),
    "lines and a total": table("order_id,uid,revenue,order_total", "a,u1,4,10", "a,u1,6,10", "b,u2,20,20"),
    "cents": table("uid,total_cents", "u1,1000", "u2,2000"),
    "micros": table("uid,revenue_micros", "u1,10000000", "u2,20000000"),
    "Stripe": table("customer,amount,amount_refunded,currency", "u1,1000,0,eur", "u2,2000,0,eur"),
    "Stripe in yen": table("customer,amount,amount_refunded,currency", "u1,10,0,jpy", "u2,20,0,jpy"),
    "Stripe's dashboard": table("Customer ID,Amount,Amount Refunded,Currency", "u1,10.00,0,eur", "u2,20.00,0,eur"),
    "two amounts": table("uid,revenue,total", "u1,10,12", "u2,,20"),
    "whole days": "date,uid,total\n2026-03-01,u1,10\n2026-03-01,u2,20\n",
    "ids in event": table("event,uid,total", "order-17,u1,10", "x9-sale,u2,12", "q4z,u2,8"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_order_export_gives_the_right_sales(project, shape):
    said = draft(project, {"clicks.csv": CLICKS, "orders.csv": SHAPES[shape]})
    assert revenue(project, said) == RIGHT and "0 dropped" in said
    assert f" {3 if shape == 'ids in event' else 2} attributed" in said


@pytest.mark.parametrize(
    ("orders", "note"),
    [
        (table("order_id,uid,price", "a,u1,4", "a,u1,6"), "values are not added up"),
        (table("uid,price", "u1,4", "u1,6"), "each counts as an order"),
        (table("order_id,uid,total,status", "a,u1,4,paid", "a,u1,4,cancelled"), "They still count"),
        (table("uid,total,refunded_amount", "u1,4,2"), "sales are before refunds"),
        (table("uid,total,type", "u1,4,order", "u1,-4,refund"), "sales are before refunds"),
        (table("uid,total,currency", "u1,4,EUR", "u2,400,JPY"), "2 currencies"),
    ],
)
def test_what_no_setting_mends_is_said(project, orders, note):
    assert note in draft(project, {"clicks.csv": CLICKS, "orders.csv": orders})


def test_an_order_of_several_brands(project):
    clicks = f"time,uid,source,brand\n{DAY_1},u1,news,acme\n"
    orders = table("order_id,uid,price,vendor", "a,u1,4,acme", "a,u1,6,zeta")
    assert "several brands, in vendor" in draft(project, {"clicks.csv": clicks, "orders.csv": orders})


def test_a_file_of_refunds_is_no_file_of_orders(project):
    said = draft(project, {"refunds.csv": ORDERS.replace("T10", "T11"), "clicks.csv": CLICKS, "orders.csv": ORDERS})
    assert "refunds.csv is left out" in said and revenue(project, said) == RIGHT


@pytest.mark.parametrize("spare", ["", ",a,b,c,d,e,f,g,h,i"])
def test_columns_that_were_renamed_between_files(project, spare):
    files = {
        "shop/1.csv": table(f"user_id,conv_value{spare}", f"u1,10{spare}"),
        "shop/2.csv": table(f"customer_id,total_conv_value{spare}", f"u2,20{spare}"),
        "clicks.csv": CLICKS,
    }
    assert revenue(project, draft(project, files, [project.folder / "clicks.csv", project.folder / "shop"])) == RIGHT


def test_clicks_and_views_in_folders_of_their_own(project):
    files = {
        "clicks/0.csv": f"clicked_at,uid,site\n{DAY_1},u1,news\n",
        "impressions/0.csv": f"served_at,cookie,publisher\n{DAY_2},u1,video\n{DAY_1},u2,video\n",
        "orders.csv": ORDERS.replace("T10", "T12"),
    }
    said = draft(project, files, [project.folder / name.partition("/")[0] for name in files])
    rule = '"priority"\npriority = { click = 1, impression = 0 }'
    project.config.write_text(project.config.read_text().replace('"last_touch"', rule))
    assert revenue(project, said) == RIGHT


def test_ids_that_have_been_through_pandas(project):
    files = {"clicks.csv": CLICKS.replace("Z,u", "Z,00"), "orders.csv": table("uid,total", "1.0,10", "2.0,20")}
    said = draft(project, files)
    assert "`digits`" in said and revenue(project, said) == RIGHT


VISITS = [("u1", "/?utm_source=news"), ("u2", "https://x.example/?a=1&utm_source=video"), ("u2", "/cart")]


@pytest.mark.parametrize(
    "files",
    [
        {"visits.jsonl": lines({"time": DAY_1, "uid": user, "page": {"url": url}} for user, url in VISITS)},
        {
            "clicks.log": "#Version: 1.0\n#Fields: date time cs-uri-query\n"
            "2026-03-01\t10:00:00\tuid=u1&pub=news\n2026-03-01\t10:00:00\tpub=video&uid=u2\n"
        },
    ],
)
def test_a_source_in_a_url(project, files):
    assert revenue(project, draft(project, files | {"orders.csv": ORDERS})) == RIGHT


def test_a_header_beside_its_file(project):
    header, _, rows = CLICKS.partition("\n")
    project.write("column_headers.csv", header)
    said = draft(project, {"clicks.csv": rows, "orders.csv": ORDERS})
    assert "header_from" in project.config.read_text() and revenue(project, said) == RIGHT


def test_the_pages_of_a_visit_are_one_impression(project):
    events = ga4()
    again = [events[0] | {"event_timestamp": events[0]["event_timestamp"] + step} for step in (1, 2)]
    assert "2 duplicate" in draft(project, {"events.jsonl": lines(events + again)})
